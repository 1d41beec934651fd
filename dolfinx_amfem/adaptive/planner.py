"""Decide whether a level is the last; if not, mark it and say how to treat the next."""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np

from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.checks import at_precision_limit
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.refinement.refine import Rule, owned_cells

from .history import History
from .leaps import Leap, Leaps
from .protocols import AnyEstimate, AnySolution, Marking, Steps
from .settings import Settings
from .stopping import judge

_THETA = 0.7
# An intermediate level is solved until its algebraic error is this share of the last η.
_ALGEBRAIC_SHARE = 0.01
# The last refinement aims at this share of the tolerance, from so many unknowns on.
_AIM, _WORTH_AIMING = 0.96, 20_000
# Where a step takes more than the first share off η², the last may have this θ, and the one before
# leaves it this share of a step to do.
_LONG_STEP, _BOLDEST, _LAST_STEP = 0.3, 0.8, 0.9
# From so many unknowns on, a solve that is left out is worth a less certain step.
_WORTH_LEAPING = 10_000


@dataclass(frozen=True)
class Plan:
    """What follows from one level.

    Attributes:
        converged: Whether it meets the tolerance.
        warning: Why it is the last though it does not.
        needs_exact_solution: Whether it must be solved in full: it is the last, or η has risen.
        marked: The owned cells to refine.
        count: Their number on all ranks; zero on the last level.
        rule: How to refine them.
        accuracy: The algebraic error that the next level may keep.
        max_dofs: The limit that the next level should not go far beyond.
        imbalance: The factor by which its fullest rank may exceed the mean.
    """

    converged: bool = False
    warning: str | None = None
    needs_exact_solution: bool = True
    marked: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    count: int = 0
    rule: Rule = field(default_factory=lambda: Rule("dolfinx"))
    accuracy: float | None = None
    max_dofs: float | None = None
    imbalance: float = math.inf


class Planner:
    """Holds each level against the settings.

    Args:
        settings: The tolerances and limits.
        steps: The problem.
        marking: How to mark.
        rule: How to refine; None leaves it to the problem.
        leaps: Plans longer steps than Dörfler's. With it the planner may also bisect triangles,
            and choose the edges of tetrahedra by the indicators.
    """

    def __init__(
        self,
        settings: Settings,
        steps: Steps,
        marking: Marking,
        rule: Rule | None,
        leaps: Leaps | None,
    ) -> None:
        self._settings, self._steps, self._marking = settings, steps, marking
        self._rule, self._leaps = rule, leaps
        self._has_warned = False
        self._thetas: dict[int, float] = {}

    def mark(self, solution: AnySolution, estimate: AnyEstimate, history: History) -> Plan:
        """The plan after the level that follows the history. Collective."""
        settings, state, eta = self._settings, state_of(solution.domain), estimate.eta
        self._check(solution)
        goal, is_last, converged, cause = judge(settings, self._steps, solution, estimate, history)
        if is_last:
            return _stopped(eta, cause) if cause else Plan(converged)
        if leap := self._leap(solution, estimate, goal, len(history)):
            marked, may_be_last = np.flatnonzero(leap.bisections), leap.is_last
            rule = Rule("nvb", leap.bisections)
        else:
            theta, may_be_last = self._choose_theta(history, eta, solution.dofs, goal)
            self._thetas[len(history)] = theta
            marked = owned_cells(state, self._marking(estimate, theta))
            rule = self._rule or self._choose_rule(solution, estimate)
        if (count := state.mesh.comm.allreduce(len(marked))) == 0:
            return _stopped(eta, "the marking chose no cell")
        if at_precision_limit(state.mesh, marked):
            return _stopped(eta, "its cells have reached the limit of floating point")
        may_be_last = may_be_last or len(history) + 2 >= (settings.max_levels or math.inf)
        is_economical = settings.economical and not may_be_last
        return Plan(
            needs_exact_solution=bool(history) and eta > history[-1].eta,
            marked=marked,
            rule=rule,
            count=count,
            accuracy=_ALGEBRAIC_SHARE * eta if is_economical else None,
            max_dofs=settings.max_dofs,
            imbalance=settings.tolerated_imbalance(more_to_come=is_economical),
        )

    def _leap(
        self, solution: AnySolution, estimate: AnyEstimate, goal: float, level: int
    ) -> Leap | None:
        if not (self._leaps and goal and self._settings.economical and self._may_bisect(solution)):
            return None
        squared, eta = self._steps.squared_error, estimate.eta
        indicators = owned_values(estimate.eta_squared) * (squared(eta) / eta**2)
        self._leaps.note(level, state_of(solution.domain), indicators)
        if solution.dofs < _WORTH_LEAPING:
            return None
        leap = self._leaps.plan(
            squared(goal), (self._settings.max_dofs or math.inf) / solution.dofs
        )
        if leap:
            self._thetas[level] = 1.0
        return leap

    def _may_bisect(self, solution: AnySolution) -> bool:
        return state_of(solution.domain).mesh.dim == 2 and self._steps.suits_bisection(solution)

    def _choose_rule(self, solution: AnySolution, estimate: AnyEstimate) -> Rule:
        state = state_of(solution.domain)
        if self._leaps and state.bisection and self._may_bisect(solution):
            return Rule("nvb")
        rule = self._steps.rule(solution)
        # An edge of a triangle has too few cells around it for this to gain anything.
        if self._leaps and state.mesh.dim == 3 and rule.metric is not None:
            return rule._replace(indicators=owned_values(estimate.eta_squared))
        return rule

    def _check(self, solution: AnySolution) -> None:
        """Refuse a tolerance that the data rules out; without one, warn once."""
        if not self._has_warned and (flaw := self._steps.flaw(solution)):
            if self._settings.tol or self._settings.rtol:
                raise ValueError(flaw)
            warnings.warn(flaw, RuntimeWarning, stacklevel=5)
            self._has_warned = True

    def _choose_theta(
        self, history: History, eta: float, dofs: int, goal: float
    ) -> tuple[float, bool]:
        """The θ to mark with, and whether the next level is expected to meet the goal."""
        given = self._settings.theta
        theta = given or _THETA
        if not (self._settings.economical and goal and history and dofs >= _WORTH_AIMING):
            return theta, False
        # η² falls in proportion to θ². The factor swings with the cells' shapes, so take a mean.
        etas = [record.eta for record in history] + [eta]
        levels = range(len(history))[-2:]
        falls = [1 - (etas[level + 1] / etas[level]) ** 2 for level in levels]
        if min(falls) <= 0:
            return theta, False
        gain = sum(falls) / sum(self._thetas.get(level, theta) ** 2 for level in levels)
        may_plan = given is None and gain * theta**2 > _LONG_STEP
        left, boldest = (goal / eta) ** 2, _BOLDEST if may_plan else theta
        enough = math.sqrt((1 - _AIM**2 * left) / gain)
        if enough <= boldest or 1 - left <= gain * theta**2:
            return min(enough, boldest), True
        if may_plan:  # a level just short of the goal would cost as much as the last
            left /= (1 - gain * theta**2) ** _LAST_STEP
            theta = min(math.sqrt((1 - left) / gain), theta)
        return theta, False


def _stopped(eta: float, cause: str) -> Plan:
    return Plan(warning=f"The loop stopped short, at eta = {eta:.3e}: {cause}.")
