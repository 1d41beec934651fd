"""What each solve of a level takes over from its counterpart on the level before."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import element
from dolfinx_amfem.problems.poisson.estimators.conforming import Guess
from dolfinx_amfem.problems.poisson.estimators.hypercircle import Hypercircle
from dolfinx_amfem.problems.poisson.load import Discrete, Load
from dolfinx_amfem.problems.poisson.solution import Solution, system_of
from dolfinx_amfem.problems.poisson.solvers.effort import Hints
from dolfinx_amfem.problems.poisson.solving import hints_from
from dolfinx_amfem.problems.poisson.system import System

PROBLEM = -1  # the number of the problem's own solve; the others count from zero


class Kept(NamedTuple):
    """A solution, its conforming potential by owned cell, and its error bound."""

    solution: Discrete
    s: np.ndarray
    error: float


class Relay:
    """Hands out the starts of one level, and keeps those of the next. Its methods are collective.

    Args:
        system: That of this level.
        earlier: The level before, if any.
        before: What its relay kept. This empties it.
        share: The share of its error that a solve may leave as algebraic error; None for none.

    Attributes:
        kept: By the number of the solve.
    """

    def __init__(
        self,
        system: System,
        earlier: Solution | None = None,
        before: dict[int, Kept] | None = None,
        share: float | None = None,
    ) -> None:
        self._system, self._earlier, self._before = system, earlier, before or {}
        self.share = share
        self.kept: dict[int, Kept] = {}

    def hints(self, number: int, load: Load) -> Hints:
        """For the solver."""
        system, earlier, kept = self._system, self._earlier, self._before.get(number)
        if earlier is None or kept is None:
            return hints_from(earlier if number == PROBLEM else None, system, load)
        accuracy = None
        if self.share and kept.error:  # allow for the most that the error should have fallen
            growth = system.elements.count(system.mesh) / earlier.dofs
            fall = max(growth, 1) ** (system.elements.order / system.mesh.dim)
            accuracy = self.share * kept.error / fall
        return hints_from(earlier, system, load, kept.solution, accuracy)

    def guess(self, number: int, load: Load) -> Guess | None:
        """For the conforming potential."""
        if self._earlier is None or (kept := self._before.pop(number, None)) is None:
            return None
        system, coarse = self._system, system_of(self._earlier)

        def values() -> np.ndarray:
            rows = kept.s[..., None] + (kept.solution.load.datum - load.datum)
            nodes = element("DG", system.mesh.dim, system.elements.order + 1).basix_element.points
            potential = Polynomials(coarse.mesh.mesh, coarse.elements.order + 1, rows)
            return potential.evaluate(system.domain, np.arange(system.mesh.num_owned), nodes)[
                ..., 0
            ]

        return values

    def keep(self, number: int, circle: Hypercircle) -> None:
        """Note how a solve came out."""
        solution, s, *_ = circle.fields
        assert solution is not None and s is not None
        error = math.sqrt(self._system.mesh.comm.allreduce(circle.squares[2].sum()))
        self.kept[number] = Kept(solution, s, error)
