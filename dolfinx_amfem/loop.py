"""The adaptive loop: solve, estimate, mark, refine."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from ._mesh.checks import at_precision_limit
from ._settings import Settings
from ._steps import Marking, MixedSteps, choose_marking
from .domain import Domain, as_domain
from .history import History, Record
from .io.checkpoint import Checkpoint
from .problem import MixedPoisson
from .refinement.balance import is_unbalanced, rebalance
from .refinement.refine import check_method, owned_cells, refine
from .results import Result
from .solvers.linear import Options, check_options
from .solvers.solution import energy_norm


def adapt(
    problem: MixedPoisson,
    domain: Domain | Mesh,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    theta: float = 0.7,
    economical: bool = True,
    **options: Any,
) -> Result:
    """Refine until the flux meets a tolerance, and return the last level.

    It takes all arguments of `levels`, such as `max_dofs`, `refinement` and `estimator`. If a limit
    comes before the tolerance, the result has `converged=False` and there is a warning. If an
    error ends a later level, the level before it is the exception's attribute `result`.
    """
    result = None
    run = levels(problem, domain, tol=tol, rtol=rtol, theta=theta, economical=economical, **options)
    try:
        for result in run:  # noqa: B007
            pass
    except (Exception, KeyboardInterrupt) as error:
        if result is not None:
            error.result = result  # type: ignore[union-attr]
            error.add_note("The last finished level is the attribute `result` of this exception.")
        raise
    assert result is not None
    return result


def levels(
    problem: MixedPoisson,
    domain: Domain | Mesh,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    theta: float = 0.7,
    max_dofs: float | None = 5_000_000,
    max_levels: float | None = 200,
    estimator: str = "residual",
    marking: str | Marking = "dorfler",
    refinement: str = "plaza",
    bisections: int | None = None,
    imbalance: float | None = 1.2,
    method: str = "hybrid",
    petsc_options: Options | None = None,
    economical: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = True,
) -> Iterator[Result]:
    """Yield the levels of the adaptive loop, up to the first that meets a tolerance or a limit.

    Args:
        problem: The problem.
        domain: The initial mesh.
        tol: Stop once η is at most this.
        rtol: Stop once η is at most this times ‖K^(−1/2)σ_h‖.
        theta: The bulk parameter of the marking.
        max_dofs: Stop at a level with at least so many unknowns.
        max_levels: Stop after so many levels.
        estimator: "residual"; "guaranteed" for `error_bound`, so that the tolerance holds for the
            true error; or "hdiv", which controls the divergence too.
        marking: "dorfler"; "separate", which marks for the oscillation in a second step; or a
            function from the estimate and θ to local cell indices.
        refinement: "plaza" or "nvb".
        bisections: As for `refine`.
        imbalance: Rebalance when the fullest rank exceeds the mean by this factor; None for never.
        method: As for `solve`.
        petsc_options: As for `solve`.
        economical: Solve large levels before the last only as accurately as marking needs, and
            lower θ in the last step so as not to overshoot the tolerance.
        checkpoint: A folder in which to save each level, and from which to go on if it holds one.
        verbose: Print a line for each level on rank 0.
    """
    settings = Settings(tol, rtol, theta, max_dofs, max_levels, imbalance, economical)
    steps = MixedSteps(problem, method, check_options(petsc_options), estimator)
    mark = choose_marking(marking, estimator)
    check_method(refinement, bisections)
    domain, history, store = as_domain(domain), History(), None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, problem, domain, estimator)
        domain, history = store.resume()
    subdivide = partial(refine, method=refinement, bisections=bisections)
    return _run(domain, history, steps, mark, subdivide, settings, store, verbose)


def _run(
    domain: Domain,
    history: History,
    steps: MixedSteps,
    mark: Marking,
    subdivide: Callable[..., Domain],
    settings: Settings,
    store: Checkpoint | None,
    verbose: bool,
) -> Iterator[Result]:
    is_heard = verbose and domain.mesh.comm.rank == 0
    report: Callable[[Any], None] = partial(print, flush=True) if is_heard else lambda _: None
    report(history)
    solution, accuracy, theta = None, None, settings.theta
    iterations, started = 0, time.perf_counter()
    while True:
        comm = domain.mesh.comm  # that of an earlier mesh has gone with it
        solution = steps.solve(domain, solution, accuracy)
        estimate = steps.estimate(solution)
        iterations += solution.iterations

        goal = max(settings.tol or 0, settings.rtol * energy_norm(solution) if settings.rtol else 0)
        converged, obstacle, count = estimate.eta <= goal, None, 0
        limit = settings.limit_reached(len(history), solution.dofs)
        if not (converged or limit):
            theta, accuracy = settings.plan(history, theta, estimate.eta, solution.dofs, goal)
            marked = owned_cells(domain._state, mark(estimate, theta))
            count = comm.allreduce(len(marked))
            obstacle = _obstacle(domain, marked, count)
        is_last = converged or bool(limit or obstacle)
        if is_last and not solution._effort.is_tight:
            accuracy = None
            continue

        seconds = comm.allreduce(time.perf_counter() - started, MPI.MAX)
        cells = domain._state.mesh.cell_map.size_global
        sizes = (cells, solution.dofs, estimate.eta, 0 if is_last else count)
        history = History([*history, Record(len(history), *sizes, seconds, iterations)])
        if store:
            store.save(domain, history)
        report(history[-1])
        # Without a tolerance, to reach max_dofs or max_levels is the goal.
        if not converged and (obstacle or (limit and goal)):
            message = f"The loop stopped short, at eta = {estimate.eta:.3e}: {limit or obstacle}."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        yield Result(solution, estimate, history, converged)
        if is_last:
            return

        del estimate
        iterations, started = 0, time.perf_counter()
        domain = subdivide(domain, marked)
        if is_unbalanced(domain, settings.tolerated_imbalance(accuracy is not None)):
            domain = rebalance(domain)


def _obstacle(domain: Domain, marked: Any, count: int) -> str | None:
    """What keeps these cells from being refined, if anything."""
    if count == 0:
        return "the marking chose no cell"
    if at_precision_limit(domain._state.mesh, marked):
        return "its cells have reached the limit of floating point"
    return None
