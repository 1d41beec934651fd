"""`MixedPoisson` as the loop sees it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dolfinx_amfem.adaptive.protocols import Choices, Marking, Steps
from dolfinx_amfem.adaptive.settings import Settings
from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.core.selection import largest_share
from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.domain import Domain

from .distance import Distance
from .estimators.guaranteed import ErrorBound, error_bound
from .estimators.residual import Estimate, residual_estimate
from .goals.steps import GoalSteps
from .solution import Solution, as_solution, discrete_of, system_of
from .solving import Solving, hints_from

_ESTIMATORS: dict[str, Callable[[Solution], Estimate | ErrorBound]] = {
    "residual": residual_estimate,
    "guaranteed": error_bound,
    "hdiv": partial(residual_estimate, controls_divergence=True),
}


class MixedSteps(Solving):
    """The steps with the estimator that the user has chosen."""

    def __init__(self, problem: Any, choices: Choices) -> None:
        super().__init__(problem, choices, marks_by_bound=choices.estimator == "guaranteed")
        self._estimator = choices.estimator
        if self._estimator not in _ESTIMATORS:
            known = ", ".join(map(repr, _ESTIMATORS))
            raise ValueError(f"Unknown estimator {self._estimator!r}. Use one of {known}.")

    def solve(self, domain: Domain, earlier: Solution | None, accuracy: float | None) -> Solution:
        """Solve, perhaps from an earlier solution and only to an algebraic error."""
        if self._estimator == "guaranteed":  # the bound would need a solve to repair the balance
            accuracy = None
        operator, load = self.set_up(domain, earlier)
        with operator:
            found = operator.solve(load, hints_from(earlier, operator.system, load, None, accuracy))
        return as_solution(self.problem, operator, found)

    def estimate(self, solution: Solution) -> Estimate | ErrorBound:
        """Estimate the error."""
        return _ESTIMATORS[self._estimator](solution)

    def for_goal(self, goal: Any, settings: Settings) -> Steps[Solution]:
        """The steps that bracket a goal, or a list of them."""
        return GoalSteps(self.problem, self.choices, goal, settings)

    def is_at_rest(self, solution: Solution, estimate: Any) -> bool:
        """Whether the flux and its estimate are no more than rounding the potential gives."""
        system, (load, flux, potential, *_) = system_of(solution), discrete_of(solution)
        mesh, geometry, owned = system.mesh, system.mesh.geometry, slice(system.mesh.num_owned)
        diameters, heights = geometry.extents(system.medium.resistance.means)
        size = np.abs(potential).max(axis=1)
        if load.force is not None:
            size += np.abs(load.force.means).max(axis=1) * geometry.diameters
        slopes = 1e-13 * size / heights + 4 * np.spacing(abs(load.datum)) / diameters
        noise = (slopes**2 * geometry.volumes)[owned]
        if anywhere(
            mesh.comm, Distance(system, degree=system.elements.order).squares(flux) > noise
        ):
            return False
        taken = (1e-13 * (size + abs(load.datum))) ** 2 * system.uptake.means * geometry.volumes
        return residual_estimate(solution).eta ** 2 <= 1e4 * mesh.comm.allreduce(
            (noise + taken[owned]).sum()
        )

    def markings(self) -> Mapping[str, Marking]:
        """Separate marking, if the estimator has an oscillation term."""
        return {} if self._estimator == "guaranteed" else {"separate": _mark_separately}


def _mark_separately(estimate: Estimate, theta: float) -> np.ndarray:
    """Chen, Holst and Xu: mark by jump and curl, then add cells to cover the oscillation."""
    comm = comm_of(estimate.eta_squared.function_space.mesh)
    residual = owned_values(estimate.jump_squared) + owned_values(estimate.curl_squared)
    marked = largest_share(comm, residual, theta**2 * comm.allreduce(residual.sum()))
    oscillation = owned_values(estimate.oscillation_squared)
    missing = comm.allreduce(theta**2 * oscillation.sum() - oscillation[marked].sum())
    if missing <= 0:
        return marked
    oscillation[marked] = 0
    return np.union1d(marked, largest_share(comm, oscillation, missing))
