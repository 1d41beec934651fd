"""Solve and bound the dual problems of one mesh, with one operator."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.problems.poisson.estimators.hypercircle import (
    Hypercircle,
    Hypercircles,
    check_boundedness,
)
from dolfinx_amfem.problems.poisson.load import Discrete, Load
from dolfinx_amfem.problems.poisson.solvers.effort import Hints
from dolfinx_amfem.problems.poisson.solvers.operator import Operator

from .bracket import Enclosure, Offset, Side, enclose
from .own_dual import as_multiple, enclose_alone


class Dual(NamedTuple):
    """A number that a load measures, as in bracket.py.

    Attributes:
        load: The load. It measures potentials from the datum.
        offset: What is to be added to that.
        is_potential: Whether the number is a potential, and not a flow.
    """

    load: Load
    offset: Offset = Offset()
    is_potential: bool = False


class Duals:
    """Brackets any number of goals for one solution. Its methods are collective.

    Args:
        stack: Destroys its PETSc objects.
        operator: The operator.
        solution: Its solution for the problem's load.
        duals: All the dual problems that are to come.
        hints: From the number of a solve and its load to what the level before tells.
        sharp: As for `error_bound`.

    Attributes:
        solved: The solutions so far, in turn.
        flux: That of the last dual problem that was held against the problem.
    """

    def __init__(
        self,
        stack: ExitStack,
        operator: Operator,
        solution: Discrete,
        duals: list[Dual],
        hints: Callable[[int, Load], Hints] = lambda *_: Hints(),
        sharp: bool | None = None,
    ) -> None:
        self.system, self._operator, self._solution = operator.system, operator, solution
        check_boundedness(self.system, solution.load)
        self._hints, self._multiples = hints, {}
        for dual in duals:
            self._multiples[id(dual)] = as_multiple(self.system, solution.load, dual.load)
        if len(duals) == 1 and all(self._multiples.values()):
            operator.release()  # a repair is rare, and the bound needs the memory
        self._circles = Hypercircles(stack, operator, sharp)
        self.solved: list[Discrete] = []
        self.flux: np.ndarray | None = None

    def solve(self, load: Load) -> Side:
        """A load's solution with its bounds."""
        self.solved.append(self._operator.solve(load, self._hints(len(self.solved), load)))
        return Side(self.system, self._circles.repaired(self._circles.around(self.solved[-1])))

    def between(self, first: Side, second: Side) -> Enclosure:
        """What the load of the second measures of the solution of the first."""
        products = first.circle.squares if first is second else None
        return enclose(self._circles, first, second, products)

    def against_problem(self, dual: Dual) -> Enclosure:
        """The number that a dual problem measures of the problem's solution."""
        if multiple := self._multiples[id(dual)]:
            enclosure = enclose_alone(self._circles, self._circle, dual.load, multiple)
            self.flux = self._solution.flux / multiple.factor
        else:
            second = self.solve(dual.load)
            enclosure, self.flux = self.between(self._side, second), self.solved[-1].flux
        return enclosure.shifted(self.system.mesh.comm, dual.offset)

    @cached_property
    def spread(self) -> float:
        """The difference between the problem's highest and lowest potential."""
        s = self._circle.fields.s
        assert s is not None
        ends = [s.max(initial=-np.inf), -s.min(initial=np.inf)]
        return float(total(self.system.mesh.comm, ends, MPI.MAX).sum())

    @cached_property
    def _circle(self) -> Hypercircle:
        return self._circles.around(self._solution)

    @cached_property
    def _side(self) -> Side:
        return Side(self.system, self._circles.repaired(self._circle))
