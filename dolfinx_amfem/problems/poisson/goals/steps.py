"""The loop's steps when a goal decides where to refine and when to stop."""

import math
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.problems.poisson.estimators.guaranteed import assumptions_of
from dolfinx_amfem.problems.poisson.load import Discrete
from dolfinx_amfem.problems.poisson.solution import Solution, as_solution
from dolfinx_amfem.problems.poisson.solving import Solving, hints_from

from .bracket import Bracket
from .duals import bracket_goal
from .functionals import FlowRate, Goal, MeanPotential, dual_load

# A bracket that holds zero is taken for zero once it is this share of the terms that it sums. It is
# at the second share too, if even the best rate could not meet the tolerance within `max_dofs`.
_SURELY_ZERO, _LIKELY_ZERO = 1e-8, 1e-3


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class GoalEstimate:
    """The bracket of a goal, and where its width comes from.

    Attributes:
        eta: Half its width.
        eta_squared: A DG0 function whose values sum to the square of that.
        goal: The bracket.
        is_guaranteed: False on a curved domain, whose geometry is only estimated.
        assumptions: What the bracket takes on trust.
    """

    eta: float
    eta_squared: fem.Function
    goal: Bracket
    is_guaranteed: bool
    assumptions: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<GoalEstimate: {self.goal}>"

    @property
    def parts(self) -> dict[str, fem.Function]:
        """Named terms, of which it keeps none."""
        return {}


class GoalSteps(Solving):
    """Solve the problem and its dual with one operator, and bracket the goal.

    `solve` does all the work while the operator lives. The other methods are about its last level.
    """

    def __init__(self, problem: Any, choices: Choices, goal: Goal) -> None:
        if not isinstance(goal, FlowRate | MeanPotential):
            raise TypeError(f"goal must be a FlowRate or a MeanPotential, not {goal!r}.")
        super().__init__(problem, choices)
        self._goal = goal
        self._dual: Discrete | None = None

    def solve(self, domain: Domain, earlier: Solution | None, accuracy: float | None) -> Solution:
        """Solve both in full."""
        operator, load = self.set_up(domain, earlier)
        with operator:
            system = operator.system
            dual = dual_load(self._goal, system)
            found = operator.solve(load, hints_from(earlier, system, load))
            hints = hints_from(earlier if self._dual else None, system, dual, self._dual)
            self._last, self._dual, spread = bracket_goal(operator, found, dual, hints, None)
        self._scale = abs(self._last.bracket.value)
        if isinstance(self._goal, MeanPotential):  # so that a datum does not loosen the tolerance
            self._scale = min(self._scale, spread)
        self._rate, self._assumptions = (
            2 * system.elements.order / system.mesh.dim,
            assumptions_of(system),
        )
        self._is_guaranteed = not system.state.projections
        return as_solution(self.problem, operator, found)

    def estimate(self, solution: Solution) -> Any:
        """The bracket."""
        bracket, shares, _, _ = self._last
        half = (bracket.upper - bracket.lower) / 2
        shares = shares * (half**2 / (solution.domain.mesh.comm.allreduce(shares.sum()) or 1))
        squares = cellwise(solution.domain, shares, "eta_squared")
        return GoalEstimate(half, squares, bracket, self._is_guaranteed, self._assumptions)

    def scale(self, solution: Solution, estimate: Any) -> float:
        """The size of the goal; for a potential, no more than the spread of u."""
        return self._scale

    def rounding(self, estimate: Any, scale: float) -> float:
        """What the bracket allows for rounding."""
        return self._last.rounding

    def is_at_rest(self, solution: Solution, estimate: Any) -> bool:
        """Whether the scale and the width are both no more than rounding."""
        return max(self._scale, estimate.eta) <= 4 * self._last.rounding

    def is_zero(self, estimate: Any, rtol: float, growth: float) -> bool:
        """Whether the bracket holds zero, and is too narrow for the goal to be anything else."""
        half, size = estimate.eta, self._last.size
        if not estimate.goal.lower <= 0 <= estimate.goal.upper:
            return False
        # The goal is at most twice the half, which must therefore fall by the factor 2 rtol.
        is_hopeless = self._rate * math.log(growth) < -math.log(2 * rtol)
        return half <= size * (_LIKELY_ZERO if is_hopeless else _SURELY_ZERO)

    def squared_error(self, eta: float) -> float:
        """The bracket is as wide as the product of two errors."""
        return eta

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """That of the problem, with the goal."""
        return super().fingerprint(domain) | {"goal": repr(self._goal)}
