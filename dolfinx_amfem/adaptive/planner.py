"""Decide whether a level is the last, and mark it if it is not."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_amfem.mesh.checks import at_precision_limit
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.refinement.refine import Rule, owned_cells

from .dives import Dive, Place
from .history import History
from .protocols import AnyEstimate, AnySolution, Marking, Steps
from .settings import Settings
from .stopping import judge

_DEFAULT_THETA = 0.7


@dataclass(frozen=True)
class Plan:
    """What follows from one level.

    Attributes:
        marked: The owned cells to refine.
        rule: How to refine them.
        count: Their number on all ranks; zero on the last level.
        converged: Whether the level meets the tolerance.
        warning: Why it is the last though it does not.
        needs_exact_solution: Whether the plan holds only if the level was solved in full.
        accuracy: The algebraic error that the next level may keep.
        is_void: Whether the level is to be solved again, with a better element.
        dives: Those to take after the `rule`, in passes by its metric.
    """

    marked: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    rule: Rule = field(default_factory=lambda: Rule("dolfinx"))
    count: int = 0
    converged: bool = False
    warning: str | None = None
    needs_exact_solution: bool = True
    accuracy: float | None = None
    is_void: bool = False
    dives: Mapping[Place, Dive] = field(default_factory=dict)


class Planner:
    """Marks as the paper does: with one θ and one rule on all levels.

    Args:
        settings: The tolerances and limits.
        steps: The problem.
        marking: How to mark.
        rule: How to refine; None leaves it to the problem.
    """

    def __init__(
        self, settings: Settings, steps: Steps, marking: Marking, rule: Rule | None
    ) -> None:
        self.settings, self.steps, self.marking, self.rule = settings, steps, marking, rule
        self.theta = settings.theta or _DEFAULT_THETA
        self._has_warned = False

    def mark(self, solution: AnySolution, estimate: AnyEstimate, history: History) -> Plan:
        """The plan for `solution` and its `estimate`, after the levels of `history`. Collective."""
        self._check_data(solution)
        verdict = judge(self.settings, self.steps, solution, estimate, history)
        if verdict.is_last:
            return _last_plan(estimate.eta, verdict.cause, verdict.converged)
        if self.steps.reconsider(solution, estimate, history, verdict.target):
            return Plan(is_void=True)
        plan = self.choose_step(solution, estimate, history, verdict.target)
        mesh = state_of(solution.domain).mesh
        if (count := mesh.comm.allreduce(len(plan.marked))) == 0:
            return _last_plan(estimate.eta, "the marking chose no cell")
        if at_precision_limit(mesh, plan.marked):
            return _last_plan(estimate.eta, "its cells have reached the limit of floating point")
        return replace(plan, count=count)

    def choose_step(
        self, solution: AnySolution, estimate: AnyEstimate, history: History, target: float
    ) -> Plan:
        """What `mark` refines, and how. `target` is the η that ends the run, or 0. Collective."""
        return self.dorfler_step(solution, estimate, self.theta)

    def dorfler_step(self, solution: AnySolution, estimate: AnyEstimate, theta: float) -> Plan:
        """Mark the mesh of `solution` by `estimate` and the bulk parameter `theta`. Collective."""
        marked = owned_cells(state_of(solution.domain), self.marking(estimate, theta))
        return Plan(marked, self.rule or self.steps.rule(solution))

    def _check_data(self, solution: AnySolution) -> None:
        """Refuse a tolerance that the data rules out; without one, warn once."""
        if not self._has_warned and (flaw := self.steps.flaw(solution)):
            if self.settings.tol or self.settings.rtol:
                raise ValueError(flaw)
            warnings.warn(flaw, RuntimeWarning, stacklevel=5)
            self._has_warned = True


def _last_plan(eta: float, cause: str | None, converged: bool = False) -> Plan:
    warning = cause and f"The loop stopped short, at eta = {eta:.3e}: {cause}."
    return Plan(converged=converged, warning=warning)
