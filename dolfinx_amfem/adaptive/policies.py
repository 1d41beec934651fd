"""Where the loop departs from the paper's algorithm to save time.

No policy changes what a tolerance means: the last level is solved in full, and its own estimate
decides. docs/contributing.md explains each policy, and docs/performance.md has its gain.
"""

import math
from dataclasses import replace
from enum import Flag, auto

import numpy as np

from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.refinement.refine import Rule

from .aiming import Aim
from .history import History
from .leaps import Leap, Leaps
from .planner import Plan, Planner
from .protocols import AnyEstimate, AnySolution, order_of


class Policy(Flag):
    """A way to save time."""

    INEXACT_LEVELS = auto()  # solve a level that only serves for marking to a rough accuracy
    AIMED_STEP = auto()  # choose θ so that the last step just meets the tolerance; see aiming.py
    LONG_FINISH = auto()  # with AIMED_STEP: make the last step longer, and the step before shorter
    LEAPS = auto()  # take several steps in one, for triangles; see leaps.py
    EDGE_CHOICE = auto()  # choose the edges of tetrahedra by the indicators; see plaza.py
    STRETCH = auto()  # with EDGE_CHOICE: stretch tetrahedra along the error; see stretching.py


ENABLED = ~Policy(0)  # the benchmark and the tests leave policies out of this

_ALGEBRAIC_SHARE = 0.01  # an inexact level may keep this share of the last η as algebraic error
_WORTH_LEAPING = 10_000  # unknowns; below this, solves are too cheap to be worth predicting


def with_policies(plain: Planner, is_dorfler: bool) -> Planner:
    """The planner with the policies that the user's options allow; `plain` if they allow none."""
    policies = (
        ENABLED if plain.settings.economical else ENABLED & (Policy.EDGE_CHOICE | Policy.STRETCH)
    )
    if plain.settings.theta:
        policies &= ~Policy.LONG_FINISH
    if not is_dorfler or plain.settings.theta or plain.rule:  # the user has said how to refine
        policies &= ~(Policy.LEAPS | Policy.EDGE_CHOICE)
    return _QuickPlanner(plain, policies) if policies else plain


class _QuickPlanner(Planner):
    def __init__(self, plain: Planner, policies: Policy) -> None:
        super().__init__(plain.settings, plain.steps, plain.marking, plain.rule)
        self._policies, self._leaps = policies, Leaps()
        self._aim = Aim(self.theta, Policy.LONG_FINISH in policies)

    def choose_step(
        self, solution: AnySolution, estimate: AnyEstimate, history: History, target: float
    ) -> Plan:
        eta, level, policies = estimate.eta, len(history), self._policies
        theta, is_next_last = self.theta, False
        if Policy.LEAPS in policies and (leap := self._leap(solution, estimate, level, target)):
            plan = Plan(np.flatnonzero(leap.bisections), Rule("nvb", leap.bisections))
            theta, is_next_last = 1.0, leap.is_last
        else:
            if Policy.AIMED_STEP in policies:
                theta, is_next_last = self._aim.choose(history, eta, solution.dofs, target)
            plan = self.dorfler_step(solution, estimate, theta)
        self._aim.thetas[level] = theta

        # An edge of a triangle has too few cells around it for the choice to gain anything.
        is_3d = state_of(solution.domain).mesh.dim == 3
        if Policy.EDGE_CHOICE in policies and is_3d and plan.rule.metric is not None:
            rule = plan.rule._replace(indicators=owned_values(estimate.eta_squared))
            metric = self.steps.error_metric(solution) if Policy.STRETCH in policies else None
            if metric is not None:
                rule = rule._replace(metric=metric, keeps_shapes=False)
            plan = replace(plan, rule=rule)

        is_next_last = is_next_last or level + 2 >= (self.settings.max_levels or math.inf)
        if Policy.INEXACT_LEVELS in policies and not is_next_last:
            plan = replace(plan, accuracy=_ALGEBRAIC_SHARE * eta)
        # If η has risen, the algebraic error may be the cause, and would mislead the marking.
        return replace(plan, needs_exact_solution=bool(history) and eta > history[-1].eta)

    def _leap(
        self, solution: AnySolution, estimate: AnyEstimate, level: int, target: float
    ) -> Leap | None:
        state, order = state_of(solution.domain), order_of(solution.problem)
        if not (order and target and state.mesh.dim == 2 and self.steps.suits_bisection(solution)):
            return None
        squared, eta = self.steps.squared_error, estimate.eta
        self._leaps.note(level, state, owned_values(estimate.eta_squared) * (squared(eta) / eta**2))
        if solution.dofs < _WORTH_LEAPING:
            return None
        room = (self.settings.max_dofs or math.inf) / solution.dofs
        return self._leaps.plan(squared(target), order, room)
