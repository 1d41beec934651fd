"""`MixedPoisson` as the loop sees it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dolfinx_amfem.adaptive.protocols import Choices, Marking, Steps
from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.core.selection import largest_share
from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.refinement.refine import Rule

from .boundary import explain_jump, find_jump
from .distance import Distance, distance_loops
from .estimators.guaranteed import ErrorBound, error_bound
from .estimators.residual import Estimate, residual_estimate
from .fingerprint import fingerprint
from .problem import Elements, MixedPoisson
from .solution import Solution
from .solvers.solve import solve_from

_ESTIMATORS: dict[str, Callable[[Solution], Estimate | ErrorBound]] = {
    "residual": residual_estimate,
    "guaranteed": error_bound,
    "hdiv": partial(residual_estimate, controls_divergence=True),
}
# Up to this stretch, cells gain nothing from being split along their long edges alone.
_SHAPELY = 2.0


class MixedSteps(Steps[Solution]):
    """The solver and the estimator that the user has chosen."""

    def __init__(self, problem: MixedPoisson, choices: Choices) -> None:
        self.problem, self.choices = problem, choices
        self.method = "hybrid" if choices.method is None else choices.method
        self._estimator = choices.estimator
        if self.method not in ("hybrid", "saddle_point"):
            raise ValueError(f"Unknown method {self.method!r}. Use 'hybrid' or 'saddle_point'.")
        if self._estimator not in _ESTIMATORS:
            known = ", ".join(map(repr, _ESTIMATORS))
            raise ValueError(f"Unknown estimator {self._estimator!r}. Use one of {known}.")

    def solve(self, domain: Domain, earlier: Solution | None, accuracy: float | None) -> Solution:
        """Solve, perhaps from an earlier solution and only to an algebraic error."""
        problem = self.problem
        if earlier is None:  # compile now what later levels need to start from this one
            elements = Elements(problem.family, problem.degree, domain.mesh.topology.dim)
            distance_loops(elements, elements.order)
        if self._estimator == "guaranteed":  # the bound would need a solve to repair the balance
            accuracy = None
        return solve_from(
            problem, domain, self.method, self.choices.petsc_options, earlier, accuracy
        )

    def estimate(self, solution: Solution) -> Estimate | ErrorBound:
        """Estimate the error."""
        return _ESTIMATORS[self._estimator](solution)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The element and the data."""
        return fingerprint(self.problem, domain)

    def is_exact(self, solution: Solution) -> bool:
        """Whether it was solved in full."""
        return solution._effort.is_tight

    def rule(self, solution: Solution) -> Rule:
        """Split the edges that are long in the metric of K⁻¹."""
        return Rule("plaza", metric=invert(solution._samples.permeability)[0])

    def suits_bisection(self, solution: Solution) -> bool:
        """Whether K is a scalar, and the cells are well-shaped and straight."""
        state, resistance = state_of(solution.domain), solution._samples.resistance
        mesh = state.mesh
        if resistance.shape[2] > 1 or state.projections:
            return False
        return not anywhere(mesh.comm, mesh.stretch(resistance[:, 0]) > _SHAPELY)

    def for_goal(self, goal: Any) -> Steps[Solution]:
        """The steps that bracket a goal."""
        from .goals.steps import GoalSteps  # it builds on this class

        return GoalSteps(self, goal)

    def flaw(self, solution: Solution) -> str | None:
        """A jump of the Dirichlet data."""
        where = find_jump(state_of(solution.domain).mesh, solution._samples)
        return where and explain_jump(where)

    def is_at_rest(self, solution: Solution, estimate: Any) -> bool:
        """Whether the flux and its estimate are no more than rounding the potential gives."""
        mesh, (samples, flux, potential) = state_of(solution.domain).mesh, solution._discrete()
        diameters, heights = mesh.extents(samples.resistance[:, 0])
        size = np.abs(potential).max(axis=1)
        if samples.body_force is not None:
            size += np.abs(samples.body_force).max(axis=(1, 2)) * mesh.diameters
        slopes = 1e-13 * size / heights + 4 * np.spacing(abs(samples.level)) / diameters
        noise = (slopes**2 * mesh.volumes)[: mesh.num_owned]
        distance = Distance(mesh, samples, degree=samples.elements.order)
        if anywhere(mesh.comm, distance.squares(flux, None) > noise):
            return False
        if samples.reaction is not None:
            noise += (
                (1e-13 * (size + abs(samples.level))) ** 2
                * samples.reaction.max(axis=1)
                * mesh.volumes
            )[: mesh.num_owned]
        return residual_estimate(solution).eta ** 2 <= 1e4 * mesh.comm.allreduce(noise.sum())

    def markings(self) -> Mapping[str, Marking]:
        """Separate marking, if the estimator has an oscillation term."""
        return {} if self._estimator == "guaranteed" else {"separate": _mark_separately}


def _mark_separately(estimate: Estimate, theta: float) -> np.ndarray:
    """Chen, Holst and Xu: mark by jump and curl, then add cells to cover the oscillation."""
    comm = estimate.eta_squared.function_space.mesh.comm
    residual = owned_values(estimate.jump_squared) + owned_values(estimate.curl_squared)
    marked = largest_share(comm, residual, theta**2 * comm.allreduce(residual.sum()))
    oscillation = owned_values(estimate.oscillation_squared)
    missing = comm.allreduce(theta**2 * oscillation.sum() - oscillation[marked].sum())
    if missing <= 0:
        return marked
    oscillation[marked] = 0
    return np.union1d(marked, largest_share(comm, oscillation, missing))
