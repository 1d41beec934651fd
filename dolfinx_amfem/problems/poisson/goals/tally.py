"""Make one η and one set of indicators of several numbers, each of which has the tolerance to meet.

The number that is furthest from its tolerance *leads*: the loop sees its width, its size and its
rounding. One that can never meet the tolerance leads only when all the others have.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.adaptive.settings import Settings

from .bracket import Enclosure

# A bracket that holds zero is taken for zero once it is this share of the terms that it sums. It is
# at the second share too, if even the best rate could not meet the tolerance within `max_dofs`.
_SURELY_ZERO, _LIKELY_ZERO = 1e-8, 1e-3
# The states of a number, by their right to lead.
_AT_REST, _MET, _HOPELESS, _OPEN = range(4)


class Standing(NamedTuple):
    """How one number stands. The greatest of these tuples leads.

    Attributes:
        state: Whether it meets the tolerance, or can.
        excess: Half its width, over what the tolerance allows.
        eta: Half its width.
        scale: What `rtol` is relative to.
        rounding: The part of η that no refinement lessens.
        is_zero: Whether it is too near zero for `rtol`.
        name: That of its goal.
    """

    state: int
    excess: float
    eta: float
    scale: float
    rounding: float
    is_zero: bool
    name: str

    @property
    def is_at_rest(self) -> bool:
        """Whether its scale and its width are both no more than rounding."""
        return max(self.scale, self.eta) <= 4 * self.rounding


class Tally:
    """The numbers of one level. It does not communicate.

    Args:
        settings: The tolerances.
        reach: The logarithm of the factor by which a width can fall within `max_dofs`.
    """

    def __init__(self, settings: Settings, reach: float) -> None:
        self._tol, self._rtol = settings.tol or 0.0, settings.rtol or 0.0
        # A bracket that holds zero must fall by the factor 2 rtol: the goal is at most its width.
        is_too_far = not self._rtol or reach < -math.log(2 * self._rtol)
        self._zero = _LIKELY_ZERO if is_too_far else _SURELY_ZERO
        self._standings: list[Standing] = []
        self._shares: dict[bool, np.ndarray] = {}

    def count(self, name: str, enclosure: Enclosure, scale: float) -> None:
        """Note a number of the goal `name`, with the size that `rtol` is relative to."""
        bracket, half, rounding = enclosure.bracket, enclosure.half, enclosure.rounding
        is_zero = not self._tol and bracket.lower <= 0 <= bracket.upper
        is_zero = bool(is_zero and half <= self._zero * enclosure.size)
        target = max(self._tol, self._rtol * scale) if self._tol or self._rtol else scale
        excess = half / target if target else math.inf
        standing = Standing(_OPEN, excess, half, scale, rounding, is_zero, name)
        if (self._tol or self._rtol) and half <= target:
            standing = standing._replace(state=_MET)
        elif standing.is_at_rest and (self._rtol or not self._tol):
            standing = standing._replace(state=_AT_REST)
        elif is_zero or target < rounding:
            standing = standing._replace(state=_HOPELESS)
        self._standings.append(standing)
        # The shares sum to the half. With the square, a number within its tolerance soon stops
        # drawing cells from those that are not.
        is_useful, unit = standing.state in (_MET, _OPEN), self._unit(standing)
        weighted = (unit * half) ** 2 * (enclosure.shares / (half or 1))
        self._shares[is_useful] = weighted + self._shares.get(is_useful, 0.0)

    def leader(self) -> Standing:
        """The standing of the number that leads; among several, in a unit that all share."""
        leader = max(self._standings)
        unit = self._unit(leader) if len(self._standings) > 1 else 1.0
        eta, scale, rounding = (unit * x for x in (leader.eta, leader.scale, leader.rounding))
        return leader._replace(eta=eta, scale=scale, rounding=rounding)

    def shares(self) -> np.ndarray:
        """The indicators of the owned cells, up to a factor."""
        return self._shares[max(self._standings).state in (_MET, _OPEN)]

    def _unit(self, standing: Standing) -> float:
        """With `tol`, the factor that makes a number's tolerance `tol`; else 1 over its size."""
        if self._tol:
            return self._tol / max(self._tol, self._rtol * standing.scale)
        return 1 / max(standing.scale, standing.eta, 1e-300)
