"""What a run in time yields."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.shelf import make_room, register, shelvable
from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.fields import cellwise
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.mesh.tags import Tag, Tags
from dolfinx_amfem.problems.poisson.floating import find_floating
from dolfinx_amfem.problems.poisson.solution import Solution, as_solution
from dolfinx_amfem.problems.poisson.solvers.operator import Operator

from .account import FLOWS, REACTED, SUPPLIED
from .errors import without_storage
from .run import Run, Trial

_NO_BOUND = "The errors of the steps and of the meshes are estimated, and not proven bounds."
_READ_AT_STAGES = (
    "The problem is read at a few times in each step, and searched at the given times only: a "
    "short pulse, or a narrow feature that appears later, may be missed."
)
_ONE_INSTANT = "The potential's rate of change is taken as exact: the error in time is left out."


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class StepEstimate:
    """The estimated errors of the last step, relative to what `rtol` is.

    Attributes:
        eta: The error of its mesh.
        eta_squared: The share of each cell in η², as a DG0 function.
        of_step: The error that its length added.
    """

    eta: float
    eta_squared: fem.Function
    of_step: float

    @property
    def parts(self) -> dict[str, fem.Function]:
        """The indicators have no parts."""
        return {}

    @property
    def is_guaranteed(self) -> bool:
        """False."""
        return False


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """A run of `evolve` at one of its times. The amounts count from the start of the run.

    They balance: `stored == supplied - reacted - cumulative_flow()`.

    Attributes:
        time: The entry of `times`.
        index: Its place among the results of the run, from 0.
        solution: The flux and the potential then. If data switches then, those just before.
        estimate: The estimated errors.
        converged: Whether all steps so far met the tolerance.
        assumptions: What the tolerance takes on trust. It is never empty.
        steps: The steps so far.
        stored: The gain of ∫S u.
        supplied: What the source and the point sources have brought in.
        reacted: What the reaction c u has taken.
    """

    time: float
    index: int
    solution: Solution
    estimate: StepEstimate
    converged: bool
    assumptions: tuple[str, ...]
    steps: int
    stored: float
    supplied: float
    reacted: float
    _flows: np.ndarray  # by label, like the next two
    _labels: Tags
    _is_inside: np.ndarray

    @property
    def domain(self) -> Domain:
        """The domain at this time."""
        return self.solution.domain

    def cumulative_flow(self, tag: Tag | None = None) -> float:
        """What has flowed out through the boundary facets with a tag; by default through all."""
        if tag is None:
            return float(self._flows.sum())
        selected = self._labels.select(tag)
        if self._is_inside[selected].any():
            raise ValueError(
                f"The tag {tag!r} has interior facets, and flows are summed over time only on the "
                "boundary. Give a tag of the boundary."
            )
        return float(self._flows[selected].sum())

    def __repr__(self) -> str:
        return (
            f"<Snapshot at t = {self.time:.8g}, {'' if self.converged else 'not '}converged: "
            f"{self.solution.dofs:,} unknowns after {self.steps:,} steps; the error "
            f"{self.estimate.eta:.1e} is an estimate, not a bound>"
        )


def snapshot_of(run: Run, trial: Trial, time: float, index: int) -> Snapshot:
    """The result at the end of the `trial` that `run` has just accepted. Collective."""
    level, progress, step, of_mesh = run.level, run.progress, trial.step, trial.of_mesh
    mesh, system = level.mesh, copy.copy(step.instant.system)
    make_room(mesh.comm)
    assumptions = [_NO_BOUND, *[_READ_AT_STAGES] * level.model.varies, *system.assumptions]
    system.floating = find_floating(system)
    system.assumptions = [_ONE_INSTANT, *system.assumptions]
    steady = Operator(system)
    steady.effort = step.operator.effort
    solution = as_solution(step.instant.problem, steady, without_storage(level, step))
    eta = float(of_mesh.errors.max())
    squares = cellwise(
        level.domain, eta**2 * of_mesh.shares[of_mesh.errors.argmax()], "eta_squared"
    )
    estimate = StepEstimate(eta, squares, trial.of_time)
    for holder in (solution, estimate):
        register(holder, level.domain)
    tags = system.state.facet_tags
    inside = np.bincount(tags.labels[~mesh.geometry.is_boundary()], minlength=len(tags.sets))
    return Snapshot(
        time=time,
        index=index,
        solution=solution,
        estimate=estimate,
        converged=not progress.shortfalls,
        assumptions=tuple(dict.fromkeys([*assumptions, *system.state.assumptions])),
        steps=progress.steps,
        stored=level.amount(run.content) - progress.start_amount,
        supplied=float(progress.account[SUPPLIED]),
        reacted=float(progress.account[REACTED]),
        _flows=progress.account[FLOWS],
        _labels=replace(tags, labels=np.arange(len(tags.sets))),
        _is_inside=total(mesh.comm, inside) > 0,
    )
