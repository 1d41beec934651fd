"""`evolve`: its options, and the way from one result to the next."""

import math
import os
import time as clock
import warnings
from collections.abc import Callable, Iterator
from numbers import Real

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_amfem.fem.data import Data
from dolfinx_amfem.mesh.domain import Domain, as_domain
from dolfinx_amfem.problems.poisson.problem import MixedPoisson

from .model import Model
from .pace import Pace
from .result import Snapshot, snapshot_of
from .run import Run, Trial
from .saving import Saves

# Between results, progress is shown and saved after so many seconds.
_REPORT_SECONDS = 30.0
# A problem that is a function of time is read in at least so many steps, to see what it does.
_LEAST_STEPS = 10
_HEADER = f"{'time':>12} {'steps':>7} {'cells':>11} {'dofs':>12} {'eta':>11} {'seconds':>8}"


def evolve(
    problem: MixedPoisson | Callable[[float], MixedPoisson],
    domain: Domain | Mesh,
    *,
    storage: Data,
    initial: Data,
    times: npt.ArrayLike,
    rtol: float = 1e-3,
    max_dofs: float | None = 1_000_000,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = True,
) -> Iterator[Snapshot]:
    """Solve S ∂u/∂t + div σ + c u = f, and yield a result for each time but the first. Collective.

    It chooses the steps, and refines and coarsens the mesh. If a limit comes before the tolerance,
    it warns and goes on, and the results have `converged=False`.

    Args:
        problem: A `MixedPoisson`, or a function of t that returns one. Its data may switch at any
            of `times`, but its element must stay the same.
        domain: The initial mesh, which is also the coarsest.
        storage: S ≥ 0, as any kind of data. It is zero where a dict gives nothing.
        initial: u at `times[0]`, as any kind of data.
        times: Rising times.
        rtol: The estimated error of the post-processed potential at each result, relative to how
            much the potential differs from its mean then. It governs both the steps and the mesh.
        max_dofs: No mesh with so many unknowns is refined.
        checkpoint: A folder in which to save the run, and from which to go on if it holds one.
        verbose: Print a line for each result on rank 0.
    """
    times = _checked_times(times)
    if not (isinstance(rtol, Real) and 1e-10 <= float(rtol) < 1):
        raise ValueError(f"rtol must be a number from 1e-10 up and below 1, not {rtol!r}.")
    if max_dofs is not None and not (isinstance(max_dofs, Real) and float(max_dofs) >= 1):
        raise ValueError(f"max_dofs must be a number from 1 up or None, not {max_dofs!r}.")
    start, domain = float(times[0]), as_domain(domain)
    pace = Pace(start, (times[-1] - start) / (_LEAST_STEPS if callable(problem) else 1))
    pace.begin(start, times[1])
    model = Model(problem, storage, initial, pace.time(0))
    run = Run(model, domain, rtol, max_dofs or math.inf)
    saves = None if checkpoint is None else Saves(checkpoint, model, domain, start)
    if saves and (saved := saves.resume(run, times[-1])):
        start, pace.wanted = saved
    pace.begin(start, times[times > start][0])
    run.level.at(pace.time(0))  # so that bad data is refused by this call
    return _results(run, pace, times, _Reporter(run, saves, verbose))


def _results(run: Run, pace: Pace, times: np.ndarray, reporter: "_Reporter") -> Iterator[Snapshot]:
    try:
        for index in np.flatnonzero(times[1:] >= pace.end):
            if pace.end < times[index + 1]:
                pace.begin(times[index], times[index + 1])
                run.level.expect_changes()
            while True:
                if (trial := run.attempt(pace)) is None:
                    continue
                reporter.note(trial, pace)
                is_last = pace.is_last
                run.accept(trial, pace)
                if is_last:
                    break
                run.coarsen(trial)
            yield snapshot_of(run, trial, float(pace.end), int(index))
            if pace.end < times[-1]:
                run.coarsen(trial)
    finally:
        run.level.release()


class _Reporter:
    """Warns of, prints and saves the steps of a run."""

    def __init__(self, run: Run, saves: Saves | None, verbose: bool) -> None:
        self._run, self._saves, self._warnings = run, saves, set[str]()
        self._is_verbose = verbose and run.level.mesh.comm.rank == 0
        self._last, self._heading = clock.perf_counter(), f"{_HEADER}\n"

    def note(self, trial: Trial, pace: Pace) -> None:
        """Call it before a step is accepted, so that a restart yields its result. Collective."""
        level, progress = self._run.level, self._run.progress
        missed = [f"The tolerance is not met: {reason}." for reason in progress.shortfalls]
        for warning in sorted({*trial.step.instant.system.warnings, *missed} - self._warnings):
            self._warnings.add(warning)
            warnings.warn(warning, RuntimeWarning if warning in missed else UserWarning, 3)
        seconds = level.mesh.comm.bcast(clock.perf_counter() - self._last)
        if not pace.is_last and seconds < _REPORT_SECONDS:
            return
        if self._saves:
            self._saves.save(self._run, pace)
        if self._is_verbose:
            print(
                f"{self._heading}{pace.now + pace.dt:12.6g} {progress.steps + 1:7,d} "
                f"{level.mesh.cell_map.size_global:11,d} {level.dofs:12,d} "
                f"{trial.of_mesh.errors.max():11.4e} {seconds:8.2f}",
                flush=True,
            )
        self._last, self._heading = clock.perf_counter(), ""


def _checked_times(given: npt.ArrayLike) -> np.ndarray:
    try:
        times = np.array(given)
    except ValueError:
        times = np.array(None)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or len(times) < 2:
        raise ValueError(
            "times must be a list of at least two numbers: the start, and then each time at which "
            f"a result is wanted; not {given!r}."
        )
    times = times.astype(float)
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError("times must be finite and rise. Sort them, and remove repeats.")
    return times
