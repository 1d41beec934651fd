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
_WORTH_A_GUESS = 10_000  # unknowns; on fewer, a start for s saves next to nothing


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
        is_economical: Whether s may start from the level before. A run that goes on from a
            checkpoint has no such start, and so does not repeat the digits of one that has.
        share: The share of its error that a solve may leave as algebraic error; None for none.

    Attributes:
        kept: By the number of the solve.
        algebraic: Likewise, the most algebraic error that a solve was allowed.
    """

    def __init__(
        self,
        system: System,
        earlier: Solution | None = None,
        before: dict[int, Kept] | None = None,
        is_economical: bool = False,
        share: float | None = None,
    ) -> None:
        self._system, self._earlier, self._before = system, earlier, before or {}
        self._is_economical, self._share = is_economical, share
        self.algebraic: dict[int, float] = {}
        self.kept: dict[int, Kept] = {}

    def hints(self, number: int, load: Load) -> Hints:
        """For the solver."""
        system, earlier, kept = self._system, self._earlier, self._before.get(number)
        if earlier is None or kept is None:
            return hints_from(earlier if number == PROBLEM else None, system, load)
        accuracy = None
        if self._share and kept.error:  # allow for the most that the error should have fallen
            growth = system.elements.count(system.mesh) / earlier.dofs
            fall = max(growth, 1) ** (system.elements.order / system.mesh.dim)
            self.algebraic[number] = self._share * kept.error / fall
            accuracy = self.algebraic[number] / 2  # the solver stops within twice its aim
        return hints_from(earlier, system, load, kept.solution, accuracy)

    def guess(self, number: int, load: Load) -> Guess | None:
        """For the conforming potential."""
        if self._earlier is None or (kept := self._before.pop(number, None)) is None:
            return None
        if not self._is_economical or self._earlier.dofs < _WORTH_A_GUESS:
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
