"""Grade the mesh towards a singular vertex in one step, where Dörfler's would take one a halving.

Near a singularity r^γ, the indicators of the triangles around the vertex sum to about a constant
times their area to the power γ. Two levels give γ, and so the area at which that sum is small
enough for the tolerance. Only the cells at the vertex are bisected, so each time adds a few cells.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.mesh.checks import at_precision_limit
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.refinement.inherit import inherit
from dolfinx_amfem.mesh.refinement.plaza import split_edges
from dolfinx_amfem.mesh.state import State

_NOTED, _LEADING = 0.01, 0.05  # the shares of η² from which a vertex is watched, and dived at
_WEAKEST, _SMOOTH = 0.02, 1.2  # the least γ that is believed, and that of no singularity
_LEFT = 0.02  # the share of the target that a vertex may keep
_FEWEST, _MOST = 4, 24  # bisections in one dive
_ROUNDINGS = 2**16  # a dive leaves cells that are so many times the rounding of their corners


class _Patch(NamedTuple):
    """The cells around a vertex."""

    error: float
    area: float


class Dive(NamedTuple):
    """How often to halve the cells around a vertex, whose area is now `area` in all."""

    depth: int
    area: float


type Place = tuple[float, ...]


class Dives:
    """Plans the dives of one run, from its latest two levels."""

    def __init__(self) -> None:
        self._number = -1
        self._before: dict[Place, _Patch] = {}
        self._patches: dict[Place, _Patch] = {}

    def plan(
        self, number: int, state: State, indicators: np.ndarray, target: float
    ) -> dict[Place, Dive]:
        """The dives that are due, the same on all ranks.

        Call it for each level. Collective.

        Args:
            number: That of the level.
            state: Its mesh.
            indicators: Its squared indicators.
            target: Their sum that is to be reached.
        """
        mesh, whole = state.mesh, state.mesh.comm.allreduce(indicators.sum())
        owned = slice(mesh.num_owned)
        sums = mesh.by_vertex(owned, np.column_stack([indicators, mesh.geometry.volumes[owned]]))
        near = np.flatnonzero(sums[:, 0] > _NOTED * whole)
        places = [tuple(x) for x in mesh.x[near].tolist()]
        if number != self._number:
            self._before, self._number = self._patches, number
        mine = {place: _Patch(*row) for place, row in zip(places, sums[near].tolist(), strict=True)}
        self._patches = {k: v for some in mesh.comm.allgather(mine) for k, v in some.items()}

        dives = {
            place: Dive(_depth(self._before[place], patch, place, target), patch.area)
            for place, patch in sorted(self._patches.items())
            if place in self._before and patch.error > _LEADING * whole
        }
        return {place: dive for place, dive in dives.items() if dive.depth}


def depths_at_corners(mesh: OrderedMesh, dives: Mapping[Place, Dive]) -> np.ndarray:
    """For each corner of each owned cell the depth of its dive, as bisection takes them."""
    by_vertex = np.zeros(mesh.num_vertices, np.int8)
    for place, dive in dives.items():
        by_vertex[(mesh.x == place).all(axis=1)] = dive.depth
    return by_vertex[mesh.cells[: mesh.num_owned]]


def dive_in_passes(
    state: State, metric: np.ndarray, dives: Mapping[Place, Dive], limit: float
) -> State:
    """Dive by splitting the edges that are long in a `metric`, with a mesh for each pass.

    That is slower than bisection, but makes needles round on the way. It ends short of `limit`
    cells. Collective.
    """
    while True:
        mesh, marked = state.mesh, [np.empty(0, np.intp)]
        for place, dive in dives.items():
            around = np.flatnonzero(depths_at_corners(mesh, {place: dive}).any(axis=1))
            area = mesh.comm.allreduce(mesh.geometry.volumes[around].sum())
            marked += [around] if area > 1.5 * dive.area / 2**dive.depth else []
        cells = np.unique(np.concatenate(marked))
        if len(marked) == 1 or at_precision_limit(mesh, cells):
            return state
        children = split_edges(mesh, cells, metric)
        if mesh.comm.allreduce(len(children.cells)) > limit:
            return state
        assert state.parent_cell is not None
        parents = state.parent_cell[children.parents]  # on the last level, not in the last pass
        parents.flags.writeable = False
        state = replace(inherit(state, children), parent_cell=parents)
        metric = metric[children.parents]


def _depth(before: _Patch, now: _Patch, place: Place, target: float) -> int:
    """The bisections for a vertex; zero unless it is singular and far from its goal."""
    if now.area > 0.6 * before.area:
        return 0
    gamma = math.log(before.error / now.error) / math.log(before.area / now.area)
    if not _WEAKEST < gamma < _SMOOTH:
        return 0
    smallest = max((_ROUNDINGS * np.spacing(np.abs(place).max())) ** 2, 1e-100)
    depth = min(math.log2(now.error / (_LEFT * target)) / gamma, math.log2(now.area / smallest))
    return int(min(depth, _MOST)) if depth >= _FEWEST else 0
