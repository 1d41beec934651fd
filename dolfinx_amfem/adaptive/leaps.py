"""Refine as far in one step as several of Dörfler's would, and so leave out their solves.

Each cell is bisected until its children are expected to have indicators below a common threshold.
Where the solution is smooth, an indicator falls at the order of the element. Near a singularity it
falls more slowly, and is expected to keep falling as it did from the cell's parent to the cell.
Indicators are squared throughout, so their sum is η².

This is for triangles. In 3D a step of Dörfler's is long already, and to bisect whole cells many
times along a singular edge takes up to 1.5 times the unknowns.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.mesh.state import State

# A leap multiplies the cells by at most _GROWTH, and the last leap by at most _LAST_GROWTH.
_GROWTH, _LAST_GROWTH = 5.5, 7.0
# Bisecting a singular cell k times makes 2^k children, most of them needless. So k is limited: such
# children may add the share _SPARE to the mesh, and k ≤ _MOST_BISECTIONS.
_SPARE, _MOST_BISECTIONS = 0.2, 6
# A cell counts as smooth while its indicator is within this factor of what the order predicts.
_SCATTER = 4.0
# A cell is singular if a bisection keeps over _SINGULAR of its indicator. No cell is expected to
# keep over _SLOWEST.
_SINGULAR, _SLOWEST = 0.45, 0.95
# Cells that stay above the threshold after k bisections may hold this share of the new η². If they
# held more, refining the other cells so far would be wasted.
_LAGGING = 0.2
# If even the longest leap would keep over this share of η², a step of Dörfler's is taken.
_TOO_SHORT = 0.7
# The last leap aims at this share of the target, since to fall short costs a whole solve.
_AIM = 0.95
# The thresholds that are tried are η² × 2^(−i × _RESOLUTION), for i below _TRIALS.
_RESOLUTION, _TRIALS = 1 / 32, 4096


class Leap(NamedTuple):
    """How often to bisect each owned cell, and whether that is expected to meet the target."""

    bisections: np.ndarray
    is_last: bool


class _Level(NamedTuple):
    number: int
    state: State
    indicators: np.ndarray
    whole: float


class Leaps:
    """Plans the leaps of one run, from its latest two levels."""

    def __init__(self) -> None:
        self._last: _Level | None = None
        self._level: _Level | None = None

    def note(self, number: int, state: State, indicators: np.ndarray) -> None:
        """Note `state` and `indicators` of level `number`, after each solve of it. Collective."""
        if self._level and self._level.number != number:
            self._last = self._level
        self._level = _Level(number, state, indicators, state.mesh.comm.allreduce(indicators.sum()))

    def plan(self, target: float, order: int, room: float) -> Leap | None:
        """The leap from the latest level, or None if an ordinary step is better. Collective.

        Args:
            target: The sum of the indicators that is to be reached.
            order: The power of h at which η falls at best.
            room: The factor by which the cells may grow at most.
        """
        last, level = self._last, self._level
        if last is None or level is None or room < _GROWTH / 2:
            return None
        mesh, indicators, whole = level.state.mesh, level.indicators, level.whole
        smooth = 2 ** (-2 * order / mesh.dim)  # the share of η² that a bisection keeps at best
        falls = _falls(last, level, smooth / 2)
        outlook = _Outlook(mesh.comm, indicators / whole, falls, np.maximum(falls, smooth))
        wanted = max(_AIM * target / whole, 1e-100)

        choice = outlook.first_below(wanted)
        is_last = choice <= outlook.farthest(min(_LAST_GROWTH, room))
        if not is_last:
            # Earlier levels are smallest if the last leap is the longest possible. So leave that
            # much for the last leap, and divide the rest of the way into equal leaps.
            farthest = outlook.farthest(min(_GROWTH, room))
            if (longest := outlook.shares[farthest]) > _TOO_SHORT:
                return None
            before_last = min(wanted / longest, _TOO_SHORT)
            leaps = math.ceil(math.log(before_last) / math.log(longest))
            choice = min(outlook.first_below(before_last ** (1 / leaps)), farthest)
        return Leap(outlook.bisections(choice), bool(is_last))


def _falls(last: _Level, level: _Level, smooth: float) -> np.ndarray:
    """The share of its parent's indicator that each cell kept per bisection, or else `smooth`."""
    old, mesh = last.state.mesh, level.state.mesh
    parents = level.state.lineage.cells_in(old.mesh, mesh)
    assert parents is not None
    lookup = Lookup(mesh.comm, old.num_owned, parents[: mesh.num_owned])
    bisections = np.rint(
        np.log2(lookup(old.geometry.volumes) / mesh.geometry.volumes[: mesh.num_owned])
    )
    before = np.maximum(lookup(last.indicators), level.indicators)
    ratios = np.divide(level.indicators, before, out=np.zeros(len(before)), where=before > 0)
    falls = np.minimum(ratios ** (1 / np.maximum(bisections, 1)), _SLOWEST)
    return np.where((bisections > 0) & (ratios > _SCATTER * smooth**bisections), falls, smooth)


class _Outlook:
    """The η² and the number of cells to expect, for each of a falling sequence of thresholds.

    Args:
        comm: The communicator.
        indicators: Those of the owned cells, which sum to 1 over all ranks.
        falls: The factor by which a bisection reduces the largest indicator within each cell.
        keeps: The factor by which it reduces their sum.

    Attributes:
        shares: For each threshold, the share of η² that is left, not counting the closure.
    """

    def __init__(
        self, comm: MPI.Intracomm, indicators: np.ndarray, falls: np.ndarray, keeps: np.ndarray
    ) -> None:
        count = comm.allreduce(len(indicators))
        singular = comm.allreduce(np.count_nonzero((falls > _SINGULAR) & (indicators > 1 / count)))
        self._most = int(np.clip(math.log2(_SPARE * count / max(singular, 1)), 2, _MOST_BISECTIONS))
        self._first = -np.log2(np.maximum(indicators, 1e-300)) / _RESOLUTION
        self._step = -np.log2(falls) / _RESOLUTION
        changes, left = np.zeros((3, _TRIALS + 1)), indicators
        for done in range(self._most):
            trials = np.minimum(self._trial(done), _TRIALS)
            changes[0] += np.bincount(trials, left * (1 - keeps), _TRIALS + 1)
            changes[1] += np.bincount(trials, minlength=_TRIALS + 1) * 2**done
            left = left * keeps
        changes[2] = np.bincount(np.minimum(self._trial(self._most), _TRIALS), left, _TRIALS + 1)
        gains, added, lagging = np.cumsum(total(comm, changes)[:, :-1], axis=1)
        self.shares = np.maximum(1 - gains, 1e-15)
        self._growths = 1 + added / count
        self._keeps_up = lagging <= _LAGGING * self.shares

    def farthest(self, growth: float) -> int:
        """The last threshold that multiplies the cells by at most this, and keeps to _LAGGING."""
        return max(int(np.cumprod(self._keeps_up & (self._growths <= growth)).sum()) - 1, 0)

    def first_below(self, share: float) -> int:
        """The first threshold that leaves at most this share; the last if none does."""
        return min(int(np.count_nonzero(self.shares > share)), _TRIALS - 1)

    def bisections(self, trial: int) -> np.ndarray:
        """How often each cell is bisected under the threshold of this number."""
        return np.sum([self._trial(done) <= trial for done in range(self._most)], axis=0)

    def _trial(self, done: int) -> np.ndarray:
        """The first threshold under which each cell is bisected more than `done` times."""
        return (self._first + done * self._step).astype(np.intp)
