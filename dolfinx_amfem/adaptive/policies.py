"""Where the loop departs from the paper's algorithm to save time.

No policy changes what a tolerance means: the last level is solved in full, and its own estimate
decides. docs/contributing.md explains each policy, and docs/performance.md has its gain.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import Flag, auto
from itertools import pairwise

import numpy as np

from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.refinement.refine import Rule
from dolfinx_amfem.mesh.state import State

from .aiming import Aim
from .dives import Dive, Dives, Place, depths_at_corners
from .history import History
from .leaps import Leap, Leaps
from .planner import Plan, Planner
from .protocols import AnyEstimate, AnySolution, order_of


class Policy(Flag):
    """A way to save time."""

    INEXACT_LEVELS = auto()  # solve a level that only serves for marking to a rough accuracy
    AIMED_STEP = auto()  # choose θ so that the last step just meets the tolerance; see aiming.py
    LONG_FINISH = auto()  # with AIMED_STEP: make the last step longer, and the step before shorter
    BOLD_STEPS = auto()  # mark more for elements of high order, where there are no leaps
    LEAPS = auto()  # take several steps in one, for triangles; see leaps.py
    DIVES = auto()  # grade triangles towards a singular vertex in one step; see dives.py
    EDGE_CHOICE = auto()  # choose the edges of tetrahedra by the indicators; see plaza.py
    STRETCH = auto()  # with EDGE_CHOICE: stretch tetrahedra along the error; see stretching.py


ENABLED = ~Policy(0)  # the benchmark and the tests leave policies out of this

_ALGEBRAIC_SHARE = 0.01  # an inexact level may keep this share of the last η as algebraic error
_WORTH_LEAPING = 10_000  # unknowns; below this, solves are too cheap to be worth predicting
_WORTH_PASSES = 20_000  # cells; on more, the passes of a dive could cost more than they save
_BOLDEST = 0.97  # the θ of a bold step at most
_LONG_STEP = 2.2  # after a step that multiplies the tetrahedra by more, none is bold


def with_policies(plain: Planner, is_dorfler: bool) -> Planner:
    """The planner with the policies that the user's options allow; `plain` if they allow none."""
    policies = (
        ENABLED if plain.settings.economical else ENABLED & (Policy.EDGE_CHOICE | Policy.STRETCH)
    )
    if plain.settings.theta:
        policies &= ~Policy.LONG_FINISH
    if not is_dorfler or plain.settings.theta or plain.rule:  # the user has said how to refine
        policies &= ~(Policy.BOLD_STEPS | Policy.LEAPS | Policy.DIVES | Policy.EDGE_CHOICE)
    return _QuickPlanner(plain, policies) if policies else plain


class _QuickPlanner(Planner):
    def __init__(self, plain: Planner, policies: Policy) -> None:
        super().__init__(plain.settings, plain.steps, plain.marking, plain.rule)
        self._policies, self._leaps = policies, Leaps()
        self._dives = Dives()
        self._aim = Aim(Policy.LONG_FINISH in policies, self.steps.squared_error)

    def choose_step(
        self, solution: AnySolution, estimate: AnyEstimate, history: History, target: float
    ) -> Plan:
        eta, level, policies = estimate.eta, len(history), self._policies
        shares = self._shares_of_triangles(solution, estimate, target)
        may_bisect = shares is not None and self.steps.suits_bisection(solution)
        if leap := may_bisect and self._leap(solution, shares, level, target):
            plan = Plan(np.flatnonzero(leap.bisections), Rule("nvb", leap.bisections))
            theta, is_next_last = 1.0, leap.is_last
        else:
            theta, is_next_last = self.theta, False
            if Policy.BOLD_STEPS in policies and target and not may_bisect:
                theta = self._bold_theta(solution, estimate, history)
            if Policy.AIMED_STEP in policies:
                theta, is_next_last = self._aim.choose(theta, history, eta, solution.dofs, target)
            plan = self.dorfler_step(solution, estimate, theta)
        self._aim.thetas[level] = theta
        if Policy.DIVES in policies and shares is not None:
            state = state_of(solution.domain)
            dives = self._dives.plan(level, state, shares, self.steps.squared_error(target))
            if may_bisect:
                plan = _with_bisections(plan, state, dives)
            elif state.mesh.cell_map.size_global <= _WORTH_PASSES:
                plan = replace(plan, dives=dives)

        # An edge of a triangle has too few cells around it for the choice to gain anything.
        is_3d = state_of(solution.domain).mesh.dim == 3
        if Policy.EDGE_CHOICE in policies and is_3d and plan.rule.metric is not None:
            rule = plan.rule._replace(indicators=owned_values(estimate.eta_squared))
            metric = self.steps.error_metric(solution) if Policy.STRETCH in policies else None
            if metric is not None:
                rule = rule._replace(metric=metric, keeps_shapes=False, takes_needles=False)
            plan = replace(plan, rule=rule)

        is_next_last = is_next_last or level + 2 >= (self.settings.max_levels or math.inf)
        # After passes, η may be far below the algebraic error that this level's would allow.
        if Policy.INEXACT_LEVELS in policies and not (is_next_last or plan.dives):
            # A bold step among triangles lessens η by far more than a usual one.
            share = 1 - theta**2 if self.theta < theta < 1 and not is_3d else 1
            plan = replace(plan, accuracy=share * _ALGEBRAIC_SHARE * eta)
        # If η has risen, the algebraic error may be the cause, and would mislead the marking.
        return replace(plan, needs_exact_solution=bool(history) and eta > history[-1].eta)

    def _bold_theta(self, solution: AnySolution, estimate: AnyEstimate, history: History) -> float:
        """Leave unmarked the share of η² that halving a cell keeps at best.

        The unmarked cells then hold about as much of the next error as the marked ones.
        """
        order, mesh = order_of(solution.problem) or 1, state_of(solution.domain).mesh
        cells = [*(record.cells for record in history), mesh.cell_map.size_global]
        has_doubled = any(after > _LONG_STEP * before for before, after in pairwise(cells))
        # In 3D the steps are long already, except those for a bracket at a singularity.
        is_long = mesh.dim == 3 and (has_doubled or not hasattr(estimate, "goal"))
        if order == 1 or is_long or self.steps.rule(solution).metric is None:
            return self.theta
        return min(math.sqrt(1 - 2 ** (-2 * order / mesh.dim)), _BOLDEST)

    def _shares_of_triangles(
        self, solution: AnySolution, estimate: AnyEstimate, target: float
    ) -> np.ndarray | None:
        """The owned cells' shares of the squared error, if leaps and dives may be planned."""
        is_wanted = self._policies & (Policy.LEAPS | Policy.DIVES) and target
        if not (
            is_wanted and order_of(solution.problem) and state_of(solution.domain).mesh.dim == 2
        ):
            return None
        eta = estimate.eta
        return owned_values(estimate.eta_squared) * (self.steps.squared_error(eta) / eta**2)

    def _leap(
        self, solution: AnySolution, shares: np.ndarray | None, level: int, target: float
    ) -> Leap | None:
        assert shares is not None
        order, squared = order_of(solution.problem), self.steps.squared_error
        self._leaps.note(level, state_of(solution.domain), shares)
        if not (order and Policy.LEAPS in self._policies and solution.dofs >= _WORTH_LEAPING):
            return None
        room = (self.settings.max_dofs or math.inf) / solution.dofs
        return self._leaps.plan(squared(target), order, room)


def _with_bisections(plan: Plan, state: State, dives: Mapping[Place, Dive]) -> Plan:
    # Another rule would lose the labels of a mesh that bisection made.
    rule = plan.rule if plan.rule.method == "nvb" else Rule("nvb")
    if not dives:
        return replace(plan, rule=rule) if state.bisection else plan
    depths = depths_at_corners(state.mesh, dives)
    marked = np.union1d(plan.marked, np.flatnonzero(depths.any(axis=1)))
    return replace(plan, marked=marked, rule=rule._replace(dives=depths))
