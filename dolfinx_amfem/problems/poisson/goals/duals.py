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
from .ellipsoid import Core
from .own_dual import as_multiple, enclose_alone


class Dual(NamedTuple):
    """A number that a load measures, as in bracket.py.

    Attributes:
        load: The load. It measures potentials from the datum.
        offset: What is to be added to that.
        is_potential: Whether the number is a potential, and not a flow.
        problem: A load that gives the same number as the problem's, and is to stand for it.
        cores: What weights stand for: a point in `load`, and then the wells in `problem`.
    """

    load: Load
    offset: Offset = Offset()
    is_potential: bool = False
    problem: Load | None = None
    cores: tuple[Core, ...] = ()


class Duals:
    """Brackets any number of goals for one solution. Its methods are collective.

    Args:
        stack: Destroys its PETSc objects.
        operator: The operator.
        solution: Its solution for the problem's load.
        duals: All the dual problems that are to come.
        hints: From the number of a solve and its load to what the level before tells.
        sharp: As for `error_bound`.
        observe: Is shown each solution with its potential.

    Attributes:
        solved: The solutions so far, in turn.
        fluxes: Those that `against_problem` last held against each other. The problem's is None.
    """

    def __init__(
        self,
        stack: ExitStack,
        operator: Operator,
        solution: Discrete,
        duals: list[Dual],
        hints: Callable[[int, Load], Hints] = lambda *_: Hints(),
        sharp: bool | None = None,
        observe: Callable[[Hypercircle], None] | None = None,
    ) -> None:
        self.system, self._operator, self._solution = operator.system, operator, solution
        check_boundedness(self.system, solution.load)
        self._hints, self._observe, self._multiples = hints, observe, {}
        for dual in duals:
            self._multiples[id(dual)] = as_multiple(self.system, solution.load, dual.load)
        if len(duals) == 1 and all(self._multiples.values()):
            operator.release()  # a repair is rare, and the bound needs the memory
        self._circles = Hypercircles(stack, operator, sharp)
        self.solved: list[Discrete] = []
        self.fluxes: tuple[np.ndarray | None, np.ndarray] | None = None
        self._stand_ins: dict[int, Side] = {}

    def solve(self, load: Load) -> Side:
        """A load's solution with its bounds."""
        self.solved.append(self._operator.solve(load, self._hints(len(self.solved), load)))
        return Side(self.system, self._circles.repaired(self._around(self.solved[-1])))

    def products(self, first: Side, second: Side) -> np.ndarray:
        """The `Energy.products` of two sides."""
        if first is second:
            return first.circle.squares
        return self._circles.energy.products(first.circle.fields, second.circle.fields)

    def between(self, first: Side, second: Side, products: np.ndarray | None = None) -> Enclosure:
        """What the load of the second measures of the solution of the first."""
        products = self.products(first, second) if products is None else products
        return enclose(self._circles, first, second, products)

    def against_problem(self, dual: Dual) -> Enclosure:
        """The number that a dual problem measures of the problem's solution."""
        if multiple := self._multiples[id(dual)]:
            enclosure = enclose_alone(self._circles, self._circle, dual.load, multiple)
            self.fluxes = None, self._solution.flux / multiple.factor
        else:
            first = self._stand_in(dual.problem) if dual.problem else self._side
            enclosure, solution = self.between(first, self.solve(dual.load)), first.circle.fields[0]
            self.fluxes = solution.flux if solution and dual.problem else None, self.solved[-1].flux
        return enclosure.shifted(self.system.mesh.comm, dual.offset)

    def spread(self, dual: Dual) -> float:
        """The difference between the highest and the lowest potential that a dual measures of."""
        s = self._stand_in(dual.problem).s if dual.problem else self._circle.fields.s
        assert s is not None
        ends = [s.max(initial=-np.inf), -s.min(initial=np.inf)]
        return float(total(self.system.mesh.comm, ends, MPI.MAX).sum())

    def _around(self, solution: Discrete) -> Hypercircle:
        circle = self._circles.around(solution)
        if self._observe:
            self._observe(circle)
        return circle

    def _stand_in(self, load: Load) -> Side:
        if id(load) not in self._stand_ins:
            self._stand_ins[id(load)] = self.solve(load)
        return self._stand_ins[id(load)]

    @cached_property
    def _circle(self) -> Hypercircle:
        return self._around(self._solution)

    @cached_property
    def _side(self) -> Side:
        return Side(self.system, self._circles.repaired(self._circle))
