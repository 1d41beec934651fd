"""The loop's steps when goals decide where to refine and when to stop."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Choices, Start
from dolfinx_amfem.adaptive.settings import Settings
from dolfinx_amfem.adaptive.shelf import shelvable, stored
from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.fem.fields import cellwise
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.stored import StoredDomain
from dolfinx_amfem.problems.poisson.estimators.guaranteed import assumptions_of
from dolfinx_amfem.problems.poisson.solution import Solution, as_solution, system_of
from dolfinx_amfem.problems.poisson.solving import Solving
from dolfinx_amfem.problems.poisson.system import System

from .bracket import Bracket
from .duals import Duals
from .ellipsoid import Core
from .goal import Goal, bracket_of, duals_of
from .relay import PROBLEM, Kept, Relay
from .stretching import stretching_metric
from .tally import Standing, Tally

_ROUGH = (
    "The solver's error is as it estimates: this level was solved only well enough for marking. "
    "The last level of a run is solved in full, and with economical=False all are."
)


class Adjoint(NamedTuple):
    """What `sensitivity` needs of a level.

    Attributes:
        fluxes: That of the problem, unless it is the solution's; and that of its dual.
        cores: Those of the `Dual`.
        initial: The run's initial domain.
        roots: The cell of that in which each cell lies.
    """

    fluxes: tuple[np.ndarray | None, np.ndarray]
    cores: tuple[Core, ...]
    initial: StoredDomain
    roots: np.ndarray


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class GoalEstimate:
    """The brackets of the goals, and where their widths come from.

    Attributes:
        eta: Half the width; of several numbers, that of the one furthest from its tolerance.
        eta_squared: A DG0 function whose values sum to the square of that.
        goal: The bracket; for a list of goals, `goals`.
        is_guaranteed: False on a curved domain, whose geometry is only estimated, and on a level
            before the last that was solved roughly.
        assumptions: What the brackets take on trust.
    """

    eta: float
    eta_squared: fem.Function
    goal: Bracket | tuple[Bracket, ...]
    is_guaranteed: bool
    assumptions: tuple[str, ...] = ()
    _adjoint: Adjoint | None = None

    def __repr__(self) -> str:
        return f"<GoalEstimate: {self.goal}>"

    @property
    def parts(self) -> dict[str, fem.Function]:
        """Named terms, of which it keeps none."""
        return {}


def adjoint_of(estimate: Any) -> Adjoint | None:
    """The dual solution of a level, if it has one goal and that is a number."""
    return estimate._adjoint if isinstance(estimate, GoalEstimate) else None


class Tallied:
    """What the steps of any problem with goals tell the loop, from the last `Tally`."""

    _leader: Standing
    _shares: np.ndarray

    def indicators(self, domain: Domain) -> fem.Function:
        """The cells' shares, scaled so that they sum to η²."""
        shares = self._shares / (comm_of(domain.mesh).allreduce(self._shares.sum()) or 1)
        return cellwise(domain, shares * self._leader.eta**2, "eta_squared")

    def scale(self, solution: Any, estimate: Any) -> float:
        """The size of the number that leads."""
        return self._leader.scale

    def rounding(self, estimate: Any, scale: float) -> float:
        """What its bracket allows for rounding."""
        return self._leader.rounding

    def is_at_rest(self, solution: Any, estimate: Any) -> bool:
        """Whether its size and its width are both no more than rounding."""
        return self._leader.is_at_rest

    def squared_error(self, eta: float) -> float:
        """A bracket is as wide as the product of two errors."""
        return eta


class GoalSteps(Tallied, Solving):
    """Solve the problem and its duals with one operator, and bracket the goals.

    `solve` does all the work while the operator lives. The other methods are about its last level.
    """

    def __init__(self, problem: Any, choices: Choices, goal: Any, settings: Settings) -> None:
        self._is_list = isinstance(goal, list | tuple)
        self._goals: list[Goal] = list(goal) if self._is_list else [goal]
        if not (self._goals and all(isinstance(one, Goal) for one in self._goals)):
            raise TypeError(
                f"goal must be a goal, such as a FlowRate or a MeanPotential, or a list of one or "
                f"more goals, not {goal!r}."
            )
        super().__init__(problem, choices, marks_by_bound=True)
        self._settings = settings
        self._kept: dict[int, Kept] = {}

    def begin(self, start: Start) -> None:
        """Keep the initial domain too, for the lineage holds no mesh."""
        super().begin(start)
        self._initial, self._stored = start.initial, stored(start.initial)

    def solve(self, domain: Domain, earlier: Solution | None, accuracy: float | None) -> Solution:
        """Solve all, each to the share of its own error that `accuracy` is of the last η."""
        operator, load = self.set_up(domain, earlier)
        system, share = operator.system, accuracy and accuracy / self._leader.eta
        relay = Relay(system, earlier, self._kept, self._settings.economical, share)
        with operator, ExitStack() as stack:
            duals = duals_of(self._goals, system, load)
            self.warn(system)
            found = operator.solve(load, relay.hints(PROBLEM, load))
            solver = Duals(stack, operator, found, [*chain(*duals)], relay)
            tally = Tally(self._settings, self._reach(system))
            self._brackets = tuple(
                bracket_of(goal, solver, its, partial(tally.count, repr(goal)))
                for goal, its in zip(self._goals, duals, strict=True)
            )
        self._kept, self._leader, self._shares = relay.kept, tally.leader(), tally.shares()
        self._has_points = any(dual.cores for dual in chain(*duals))
        self._adjoint = None
        if len(duals) == 1 and np.ndim(self._brackets[0].value) == 0 and solver.fluxes:
            roots = system.state.lineage.cells_in(state_of(self._initial).mesh.mesh, system.mesh)
            assert roots is not None
            self._adjoint = Adjoint(solver.fluxes, duals[0][0].cores, self._stored, roots)
        self._is_guaranteed = operator.effort.is_tight and not system.state.projections
        self._assumptions = assumptions_of(system) + (() if operator.effort.is_tight else (_ROUGH,))
        return as_solution(self.problem, operator, found)

    def estimate(self, solution: Solution) -> Any:
        """The brackets."""
        eta, squares = self._leader.eta, self.indicators(solution.domain)
        goal = self._brackets if self._is_list else self._brackets[0]
        return GoalEstimate(
            eta, squares, goal, self._is_guaranteed, self._assumptions, self._adjoint
        )

    def error_metric(self, solution: Solution) -> np.ndarray | None:
        """That of the misfits of all the solutions, where the mesh suits it."""
        if self._has_points:  # a point's weight is round, and needles across it cost twice the time
            return None
        return stretching_metric(system_of(solution), self._kept.values())

    def zero_goal(self, estimate: Any) -> str | None:
        """Its goal, if its bracket holds zero and is too narrow for it to be anything else."""
        name = f"the goal {self._leader.name}" if self._is_list else "the goal"
        return name if self._leader.is_zero else None

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """That of the problem, with the goals."""
        return super().fingerprint(domain) | {"goal": ", ".join(map(repr, self._goals))}

    def _reach(self, system: System) -> float:
        """The logarithm of the factor by which a width can fall within `max_dofs`, at best."""
        mesh, elements = system.mesh, system.elements
        growth = (self._settings.max_dofs or math.inf) / elements.count(mesh)
        return 2 * elements.order / mesh.dim * math.log(growth)
