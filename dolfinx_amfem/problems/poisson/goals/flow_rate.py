"""Two-sided bounds of a flow rate, after the solve."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy.typing as npt

from dolfinx_amfem.mesh.tags import Tag
from dolfinx_amfem.problems.poisson.solution import Solution, discrete_of, operator_of

from .duals import Duals
from .functionals import FlowRate
from .goal import duals_of
from .relay import Relay


class Bounds(NamedTuple):
    """An interval that holds the true value."""

    lower: float
    upper: float


def flow_rate_bounds(
    solution: Solution, tag: Tag, direction: npt.ArrayLike | None = None
) -> Bounds:
    """Enclose the true flow out through a tag, which is negative at an inlet. Collective.

    It holds for any data, and takes in `solution.flow_rate(tag)` too. Unless one difference of
    potential alone drives the flow, it costs a further solve. To refine for the flow rate, give
    `adapt` the goal `FlowRate(tag)`. A section needs a `direction`, as there.
    """
    with operator_of(solution) as operator, ExitStack() as stack:
        found = discrete_of(solution)
        duals = duals_of([FlowRate(tag, direction)], operator.system, found.load)[0]
        solver = Duals(stack, operator, found, duals, Relay(operator.system), sharp=True)
        bracket = solver.against_problem(duals[0]).bracket
    computed = solution.flow_rate(tag, direction)
    return Bounds(min(bracket.lower, computed), max(bracket.upper, computed))
