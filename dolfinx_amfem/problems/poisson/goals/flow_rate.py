"""Two-sided bounds of a flow rate, after the solve."""

from typing import NamedTuple

from dolfinx_amfem.mesh.tags import Tag
from dolfinx_amfem.problems.poisson.solution import Solution, discrete_of, operator_of
from dolfinx_amfem.problems.poisson.solvers.effort import Hints

from .duals import bracket_goal
from .functionals import FlowRate, dual_load


class Bounds(NamedTuple):
    """An interval that holds the true value."""

    lower: float
    upper: float


def flow_rate_bounds(solution: Solution, tag: Tag) -> Bounds:
    """Enclose the true flow out through a tag, which is negative at an inlet. Collective.

    It holds for any data, and takes in `solution.flow_rate(tag)` too. Unless one difference of
    potential alone drives the flow, it costs a further solve. To refine for the flow rate, give
    `adapt` the goal `FlowRate(tag)`.
    """
    with operator_of(solution) as operator:
        dual = dual_load(FlowRate(tag), operator.system)
        bracket = bracket_goal(operator, discrete_of(solution), dual, Hints(), True)[0].bracket
    computed = solution.flow_rate(tag)
    return Bounds(min(bracket.lower, computed), max(bracket.upper, computed))
