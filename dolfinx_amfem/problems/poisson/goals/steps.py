"""The loop's steps when a goal decides where to refine and when to stop."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Marking
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.poisson.samples import Samples
from dolfinx_amfem.problems.poisson.solution import Solution
from dolfinx_amfem.problems.poisson.solvers.solve import solve_from
from dolfinx_amfem.problems.poisson.steps import MixedSteps

from .bracket import Bracket, as_multiple, enclose
from .functionals import FlowRate, MeanPotential


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class GoalEstimate:
    """The bracket of a goal, and where its width comes from.

    Attributes:
        eta: Half its width.
        eta_squared: A DG0 function whose values sum to the square of that.
        goal: The bracket.
        is_guaranteed: False on a curved domain, whose geometry is only estimated.
    """

    eta: float
    eta_squared: fem.Function
    goal: Bracket
    is_guaranteed: bool

    def __repr__(self) -> str:
        return f"<GoalEstimate: {self.goal}>"

    @property
    def parts(self) -> dict[str, fem.Function]:
        """Named terms, of which it keeps none."""
        return {}


class GoalSteps(MixedSteps):
    """Solve the problem and its dual with one operator, and bracket the goal."""

    def __init__(self, steps: MixedSteps, goal: FlowRate | MeanPotential) -> None:
        if not isinstance(goal, FlowRate | MeanPotential):
            raise TypeError(f"goal must be a FlowRate or a MeanPotential, not {goal!r}.")
        super().__init__(steps.problem, steps.choices)
        self._goal = goal

    def solve(self, domain: Domain, earlier: Solution | None, accuracy: float | None) -> Solution:
        """Solve both in full."""
        options = self.choices.petsc_options
        return solve_from(
            self.problem, domain, self.method, options, earlier, None, self._dual_data
        )

    def estimate(self, solution: Solution) -> Any:
        """Bracket the goal."""
        state = state_of(solution.domain)
        dual = self._goal._dual(state, solution._samples)
        bracket, shares = enclose(state, solution._discrete(), dual, solution._dual, sharp=None)
        half = (bracket.upper - bracket.lower) / 2
        shares *= half**2 / (state.mesh.comm.allreduce(shares.sum()) or 1)
        return GoalEstimate(
            half, cellwise(solution.domain, shares, "eta_squared"), bracket, not state.projections
        )

    def scale(self, solution: Solution, estimate: Any) -> float:
        """The size of the goal."""
        return abs(estimate.goal.value)

    def squared_error(self, eta: float) -> float:
        """The bracket is as wide as the product of two errors."""
        return eta

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """That of the problem, with the goal."""
        return super().fingerprint(domain) | {"goal": repr(self._goal)}

    def markings(self) -> Mapping[str, Marking]:
        """None besides Dörfler's."""
        return {}

    def _dual_data(self, state: State, samples: Samples) -> Samples | None:
        dual = self._goal._dual(state, samples).samples
        return None if as_multiple(state.mesh, samples, dual) else dual
