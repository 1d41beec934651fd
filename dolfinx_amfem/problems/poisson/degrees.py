"""Choose the degree of a run that leaves it to the loop.

Errors here are squared and relative, as the width of a bracket is. With the order p they fall at
best like N^(−2p/dim) in the unknowns N: that exponent is the *best rate*. Graded triangles reach it
at any singular point, so in 2D the digits that are asked for decide. In 3D a singular edge caps the
rate at about 1, so there a degree above 2 is for more digits than such an edge would allow, or
must be earned by the rate that the run shows.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dolfinx_amfem.adaptive.history import History
from dolfinx_amfem.adaptive.protocols import AnyEstimate
from dolfinx_amfem.adaptive.settings import Settings
from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.state import State

from .elements import UNSTATED, Elements
from .solution import Solution, system_of

_HIGHEST = {2: 8, 3: 5}
# The digits of the squared error from which the degrees 3, 4 and so on are taken.
_DIGITS = {2: (3, 7, 11), 3: (5, 7, 9)}
_CHEAP = 50_000  # unknowns; a first level of more is not risked before an error is known
_WINDOW = 3  # a rate counts once it was seen over this growth of the unknowns
# Between these shares of the best rate, the element's order is what holds the error up. A faster
# fall comes from a point or from data that the mesh is only now resolving.
_SLOWEST, _FASTEST = 0.85, 1.3
_USUAL = 0.7  # the share of the best rate to expect before any is seen
# Then one more degree pays from _LARGE unknowns on, if they are to grow _WORTH_MORE times as much
# as it would make them.
_LARGE, _WORTH_MORE = 10_000, {2: 16, 3: 3}
# From _EARLY unknowns on, a run without a degree is told if they are to grow _FAR-fold, to _DEAR.
_EARLY, _FAR, _DEAR = 3_000, 20, 1_000_000


class Degrees:
    """Follows one run. Its methods are collective.

    Args:
        problem: The problem as the user gave it.
        settings: The tolerances and limits.
        squared: From η to the squared error; see `Steps.squared_error`.

    Attributes:
        problem: The problem with the degree for the next solve.
    """

    def __init__(self, problem: Any, settings: Settings, squared: Callable[[float], float]) -> None:
        self.problem, self._settings, self._squared = problem, settings, squared
        self._is_free, self._may_hint = problem.degree == "auto", problem.degree is UNSTATED
        self._most, self._since = settings.max_dofs or math.inf, 0

    def begin(self, state: State, history: History) -> None:
        """Choose the first degree on the initial mesh, or find that of a checkpoint's history."""
        if not self._is_free:
            return
        counts, rtol = self._counts(state), self._settings.rtol
        if history:
            ratio = history[-1].dofs / history[-1].cells * state.mesh.cell_map.size_global
            degree = min(counts, key=lambda k: abs(math.log(counts[k] / ratio)))
        else:
            wanted = self._for_digits(state.mesh.dim, rtol or 1.0)
            cheap = [k for k in counts if counts[k] <= min(_CHEAP, self._most / _WINDOW)]
            degree = min(wanted, max(cheap, default=1))
        self._take(degree, history)

    def reconsider(
        self,
        solution: Solution,
        estimate: AnyEstimate,
        history: History,
        target: float,
        scale: Callable[[], float],
    ) -> bool:
        """Whether it raises the degree, after a level that is not the last.

        Args:
            solution: That of the level.
            estimate: Its estimate.
            history: The levels before it.
            target: The η that ends the run, or zero.
            scale: Gives what a relative tolerance is relative to.
        """
        if not (self._is_free or (self._may_hint and target)) or not estimate.eta:
            return False
        system, dofs, degree = system_of(solution), solution.dofs, self.problem.degree
        dim, shares = system.mesh.dim, owned_values(estimate.eta_squared)
        rough = shares[system.is_rough[: len(shares)]].sum()
        # No degree helps in a cell that a jump of the data runs through.
        if total(system.mesh.comm, [2 * rough - shares.sum()])[0] > 0:
            return False
        best, rate = 2 * system.elements.order / dim, self._rate(dofs, estimate.eta, history)
        left = math.log(self._squared(estimate.eta / target)) if target else math.inf
        growth = math.exp(
            min(left / min(rate or _USUAL * best, best), math.log(self._most / dofs), 100)
        )
        if not self._is_free:
            if rate and dofs >= _EARLY:
                self._hint(dofs, math.exp(min(left / max(rate, best), 100)))
            return False

        counts = self._counts(system.state)
        wanted = self._for_digits(dim, target / (scale() or target) if target else 1.0)
        is_smooth = rate and _SLOWEST <= rate / best <= _FASTEST and dofs >= _LARGE
        if is_smooth and growth > _WORTH_MORE[dim] * counts.get(degree + 1, math.inf) / dofs:
            wanted = max(wanted, degree + 1)
        # A higher degree must cost less on this mesh than this one would on all that are to come.
        limit = min(4 * (growth - 1) * dofs, self._most / _WINDOW)
        chosen = max((k for k in counts if k <= wanted and counts[k] < limit), default=1)
        if chosen > degree:
            self._take(chosen, history)
        return chosen > degree

    def _take(self, degree: int, history: History) -> None:
        self.problem, self._since = replace(self.problem, degree=degree), len(history)

    def _counts(self, state: State) -> dict[int, int]:
        """The unknowns on a mesh, by degree."""
        return {
            k: Elements.of(self.problem, state, k).count(state.mesh)
            for k in range(1, _HIGHEST[state.mesh.dim] + 1)
        }

    def _for_digits(self, dim: int, tolerance: float) -> int:
        """The degree that a relative tolerance calls for."""
        return 2 + sum(self._squared(tolerance) < 1.01 * 0.1**digits for digits in _DIGITS[dim])

    def _rate(self, dofs: int, eta: float, history: History) -> float | None:
        """That over the latest levels of this degree, if they are enough and η has fallen."""
        for record in history[self._since :][::-1]:
            if _WINDOW * record.dofs <= dofs and record.eta > eta:
                return math.log(self._squared(record.eta / eta)) / math.log(dofs / record.dofs)
        return None

    def _hint(self, dofs: int, growth: float) -> None:
        if growth >= _FAR and min(growth * dofs, self._most) >= _DEAR:
            self._may_hint = False
            warnings.warn(
                "With degree 1, the default, this run is heading for over a million unknowns. Give "
                'MixedPoisson degree="auto", which is likely to be many times as fast; or degree=1 '
                "to go on without this hint.",
                stacklevel=6,
            )
