"""The two steps through which the loop sees a problem, and the ways to mark."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .domain import Domain
from .estimators.guaranteed import ErrorBound, error_bound
from .estimators.residual import Estimate, estimate, estimate_with
from .marking import largest_share, mark_dorfler, owned_values
from .problem import Elements, MixedPoisson, check_problem
from .solvers.linear import Options
from .solvers.mismatch import mismatch_loops
from .solvers.solution import Solution
from .solvers.solve import check_method, solve_from

type Marking = Callable[[Any, float], Any]

_ESTIMATORS: dict[str, Callable[[Solution], Estimate | ErrorBound]] = {
    "residual": estimate,
    "guaranteed": error_bound,
    "hdiv": lambda solution: estimate_with(solution, controls_divergence=True),
}


@dataclass(frozen=True)
class MixedSteps:
    """Solve and estimate for `MixedPoisson`."""

    problem: MixedPoisson
    method: str
    options: Options
    estimator: str

    def __post_init__(self) -> None:
        check_problem(self.problem)
        check_method(self.method)
        if self.estimator not in _ESTIMATORS:
            known = ", ".join(map(repr, _ESTIMATORS))
            raise ValueError(f"Unknown estimator {self.estimator!r}. Use one of {known}.")

    def solve(self, domain: Domain, earlier: Solution | None, accuracy: float | None) -> Solution:
        """Solve, perhaps from an earlier solution and only to an algebraic error."""
        if earlier is None:  # compile now what later levels need to start from this one
            elements = Elements(self.problem.family, self.problem.degree, domain.mesh.topology.dim)
            mismatch_loops(elements, elements.order + 1)
        if self.estimator == "guaranteed":  # the bound would need a solve to repair the balance
            accuracy = None
        return solve_from(self.problem, domain, self.method, self.options, earlier, accuracy)

    def estimate(self, solution: Solution) -> Estimate | ErrorBound:
        """Estimate the error."""
        return _ESTIMATORS[self.estimator](solution)


def choose_marking(marking: str | Marking, estimator: str) -> Marking:
    """The function from an estimate and θ to cells that an option stands for."""
    if callable(marking):
        return marking
    if marking == "dorfler":
        return lambda estimate, theta: mark_dorfler(estimate.eta_squared, theta)
    if marking != "separate":
        raise ValueError(f"Unknown marking {marking!r}. Use 'dorfler', 'separate' or a function.")
    if estimator == "guaranteed":
        raise ValueError("Separate marking needs an oscillation term. Use estimator='residual'.")
    return _mark_separately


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
