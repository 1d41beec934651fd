"""Bracket goals for one solution, with one operator and one search for conforming potentials."""

from contextlib import ExitStack

from dolfinx_amfem.problems.poisson.estimators.hypercircle import Hypercircles, check_boundedness
from dolfinx_amfem.problems.poisson.load import Discrete, Load
from dolfinx_amfem.problems.poisson.solvers.effort import Hints
from dolfinx_amfem.problems.poisson.solvers.operator import Operator

from .bracket import Enclosure, enclose
from .own_dual import as_multiple, enclose_alone


def bracket_goal(
    operator: Operator, solution: Discrete, dual: Load, hints: Hints, sharp: bool | None
) -> tuple[Enclosure, Discrete | None, float]:
    """The bracket, the dual solution unless none was needed, and the spread of u. Collective.

    Args:
        operator: The operator.
        solution: Its solution for the problem's load.
        dual: The goal's load.
        hints: For the dual solve.
        sharp: As for `error_bound`.
    """
    system = operator.system
    check_boundedness(system, solution.load)
    multiple, solved = as_multiple(system, solution.load, dual), None
    if multiple:
        operator.release()  # a repair is rare, and the bound needs the memory
    else:
        solved = operator.solve(dual, hints)
    with ExitStack() as stack:
        circles = Hypercircles(stack, operator, sharp)
        first = circles.around(solution)
        if solved is None:
            assert multiple is not None
            enclosure = enclose_alone(circles, first, dual, multiple)
        else:
            second = circles.repaired(circles.around(solved))
            enclosure = enclose(circles, circles.repaired(first), second)
    s = first.fields.s
    assert s is not None
    ends = system.mesh.comm.allgather((s.min(initial=float("inf")), s.max(initial=-float("inf"))))
    return enclosure, solved, max(high for _, high in ends) - min(low for low, _ in ends)
