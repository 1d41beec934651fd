"""The steps that all runs of `MixedPoisson` share, whatever they estimate."""

import warnings
from functools import partial
from typing import Any

from dolfinx_amfem.adaptive.history import History
from dolfinx_amfem.adaptive.protocols import AnyEstimate, Choices, Start, Steps
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.refinement.refine import Rule

from .assembly import discretise, fingerprint
from .degrees import Degrees
from .distance import distance_loops
from .jumps import find_flaw
from .load import Discrete, Load
from .overshoot import find_overshoot
from .solution import Solution, discrete_of, effort_of, load_of, system_of
from .solvers.effort import Hints
from .solvers.nested import first_traces
from .solvers.operator import Operator
from .system import System

# Up to this stretch, cells gain nothing from being split along their long edges alone.
_SHAPELY = 2.0


class Solving(Steps[Solution]):
    """The solver that the user has chosen, and how to refine for it.

    Args:
        problem: The problem.
        choices: The user's.
        marks_by_bound: Whether the indicators are those of the guaranteed bound. Unlike the
            residual ones, they do not show the error that a needle causes in its neighbours.
    """

    def __init__(self, problem: Any, choices: Choices, marks_by_bound: bool) -> None:
        self.problem, self.choices, self._marks_by_bound = problem, choices, marks_by_bound
        self._warnings: set[str] = set()
        if choices.method not in (None, "hybrid", "saddle_point"):
            raise ValueError(f"Unknown method {choices.method!r}. Use 'hybrid' or 'saddle_point'.")

    def begin(self, start: Start) -> None:
        """Choose the first degree, if that is left to the loop."""
        self._degrees = Degrees(self.problem, start.settings, self.squared_error)
        self._degrees.begin(state_of(start.initial), start.history)
        self.problem = self._degrees.problem

    def reconsider(
        self, solution: Solution, estimate: AnyEstimate, history: History, target: float
    ) -> bool:
        """Perhaps raise it."""
        scale = partial(self.scale, solution, estimate)
        is_raised = self._degrees.reconsider(solution, estimate, history, target, scale)
        self.problem = self._degrees.problem
        return is_raised

    def set_up(self, domain: Domain, earlier: Solution | None) -> tuple[Operator, Load]:
        """The operator and the problem's load on a level. Collective."""
        system, load = discretise(self.problem, domain, system_of(earlier) if earlier else None)
        self.warn(system)
        if earlier is None:  # compile now what later levels need to start from this one
            distance_loops(system.elements, system.elements.order)
        method, options, _ = self.choices
        return Operator(system, method, options, effort_of(earlier) if earlier else None), load

    def warn(self, system: System) -> None:
        """Show those of a system's warnings that the run has not shown yet."""
        for warning in sorted(set(system.warnings) - self._warnings):
            warnings.warn(warning, stacklevel=5)
        self._warnings.update(system.warnings)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The element and the data."""
        return fingerprint(self.problem, domain)

    def is_exact(self, solution: Solution) -> bool:
        """Whether it was solved in full."""
        return effort_of(solution).is_tight

    def rule(self, solution: Solution) -> Rule:
        """Split the edges that are long in the metric of K⁻¹."""
        metric = system_of(solution).medium.resistance.means
        return Rule("plaza", metric=metric, takes_needles=self._marks_by_bound)

    def suits_bisection(self, solution: Solution) -> bool:
        """Whether K is a scalar, and the cells are well-shaped and straight."""
        system = system_of(solution)
        resistance = system.medium.resistance.means
        if resistance.shape[1] > 1 or system.state.projections:
            return False
        return not anywhere(system.mesh.comm, system.mesh.geometry.stretch(resistance) > _SHAPELY)

    def flaw(self, solution: Solution) -> str | None:
        """A jump of the held potentials."""
        return find_flaw(system_of(solution), load_of(solution))

    def caution(self, solution: Solution) -> str | None:
        """An overshoot beside the boundary."""
        system = system_of(solution)
        if not anywhere(system.mesh.comm, system.uptake.means):
            return None
        return find_overshoot(system, discrete_of(solution))


def hints_from(
    earlier: Solution | None,
    system: System,
    load: Load,
    start: Discrete | None = None,
    accuracy: float | None = None,
) -> Hints:
    """Hints for solving a system for a load.

    Args:
        earlier: The level before, if any.
        system: The system.
        load: The load.
        start: The solution on that level to start from, by default its own.
        accuracy: The algebraic error that may be left.
    """
    if earlier is None:
        return Hints(None, accuracy)
    guess = partial(first_traces, system_of(earlier), system=system, load=load)
    return Hints(lambda: guess(start or discrete_of(earlier)), accuracy)
