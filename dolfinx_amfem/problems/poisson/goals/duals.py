"""Solve and bound the dual problems of one mesh, with one operator."""

from contextlib import ExitStack
from functools import cached_property
from itertools import count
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
from dolfinx_amfem.problems.poisson.solvers.operator import Operator

from .bracket import Enclosure, Offset, Side, enclose
from .ellipsoid import Core
from .own_dual import as_multiple, enclose_alone
from .relay import PROBLEM, Relay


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
        relay: Gives the starts from the level before, and is shown each solution.
        sharp: As for `error_bound`.

    Attributes:
        fluxes: Those that `against_problem` last held against each other. The problem's is None.
    """

    def __init__(
        self,
        stack: ExitStack,
        operator: Operator,
        solution: Discrete,
        duals: list[Dual],
        relay: Relay,
        sharp: bool | None = None,
    ) -> None:
        self.system, self._operator, self._solution = operator.system, operator, solution
        check_boundedness(self.system, solution.load)
        self._relay, self._solves, self._multiples = relay, count(), {}
        for dual in duals:
            self._multiples[id(dual)] = as_multiple(self.system, solution.load, dual.load)
        if len(duals) == 1 and all(self._multiples.values()):
            operator.release()  # a repair is rare, and the bound needs the memory
        self._circles = Hypercircles(stack, operator, sharp)
        self.fluxes: tuple[np.ndarray | None, np.ndarray] | None = None
        self._stand_ins: dict[int, Side] = {}

    def solve(self, load: Load) -> Side:
        """A load's solution with its bounds."""
        number = next(self._solves)
        solution = self._operator.solve(load, self._relay.hints(number, load))
        return Side(self.system, self._circles.repaired(self._around(number, solution)))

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
            second = self.solve(dual.load)
            enclosure, ours, theirs = self.between(first, second), first.solution, second.solution
            self.fluxes = ours.flux if dual.problem else None, theirs.flux
        return enclosure.shifted(self.system.mesh.comm, dual.offset)

    def spread(self, dual: Dual) -> float:
        """The difference between the highest and the lowest potential that a dual measures of."""
        s = self._stand_in(dual.problem).s if dual.problem else self._circle.fields.s
        assert s is not None
        ends = [s.max(initial=-np.inf), -s.min(initial=np.inf)]
        return float(total(self.system.mesh.comm, ends, MPI.MAX).sum())

    def _around(self, number: int, solution: Discrete) -> Hypercircle:
        circle = self._circles.around(solution, self._relay.guess(number, solution.load))
        self._relay.keep(number, circle)
        if self._operator.effort.is_tight:
            return circle
        return circle._replace(algebraic=self._relay.algebraic.get(number, 0.0))

    def _stand_in(self, load: Load) -> Side:
        if id(load) not in self._stand_ins:
            self._stand_ins[id(load)] = self.solve(load)
        return self._stand_ins[id(load)]

    @cached_property
    def _circle(self) -> Hypercircle:
        return self._around(PROBLEM, self._solution)

    @cached_property
    def _side(self) -> Side:
        return Side(self.system, self._circles.repaired(self._circle))
