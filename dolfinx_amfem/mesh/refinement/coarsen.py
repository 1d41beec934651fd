"""Coarsen a mesh by undoing the halving of its edges.

A vertex m was born on the edge (a, b) of its genealogy. It can go if it is no end of a younger one,
and if each cell at it has a or b for a corner. Those cells then come in pairs (m, a, ...) and
(m, b, ...), which merge into (a, b, ...). So every cell of the result is a union of old ones, and
lies in one cell of the genealogy's first mesh. The rule that refined must have made halves only.
"""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Directory, Lookup
from dolfinx_amfem.core.parallel import anywhere, global_indices
from dolfinx_amfem.mesh.distribute import distribute
from dolfinx_amfem.mesh.genealogy import renumber
from dolfinx_amfem.mesh.periods import Images
from dolfinx_amfem.mesh.state import State, arrange


class Outline(NamedTuple):
    """A mesh as plain arrays: any share of its cells, and a block of its vertices.

    Attributes:
        cells: Global vertex indices.
        facet_labels: The label of the facet opposite each corner.
        roots: The global index of the first mesh's cell that each cell lies in.
        inside: A point in each cell, which tells the images of a periodic mesh apart.
        x: The position of each vertex. Those that no cell has are dropped later.
        ends: Its genealogy.
    """

    cells: np.ndarray
    facet_labels: np.ndarray
    roots: np.ndarray
    inside: np.ndarray
    x: np.ndarray
    ends: np.ndarray


def as_first(state: State) -> State:
    """The same mesh as the first of a genealogy, so that nothing is coarsened beyond it."""
    return replace(state, edge_ends=None, roots=None, bisection=None)


def outline_of(state: State) -> Outline:
    """A copy of the owned cells and vertices."""
    mesh, owned, count = state.mesh, state.mesh.num_owned, state.mesh.vertex_map.size_local
    return Outline(
        mesh.global_vertices[mesh.cells[:owned]],
        state.facet_tags.labels[:owned].copy(),
        (global_indices(mesh.cell_map) if state.roots is None else state.roots)[:owned].copy(),
        mesh.geometry.midpoints(slice(owned)),
        mesh.x[:count].copy(),
        np.full((count, 2), -1) if state.edge_ends is None else state.edge_ends.copy(),
    )


def state_from(first: State, outline: Outline) -> tuple[State, np.ndarray]:
    """A balanced mesh that descends from `first`, and each cell's new global index. Collective."""
    comm, count = first.mesh.comm, len(outline.x)
    images = Images(first.mesh.periods, outline.inside) if first.mesh.periods else None
    built, route = distribute(comm, outline.cells, outline.x, images=images)
    origins, numbers = Lookup(comm, count, built.vertices), np.full(count, -1)
    origins.put(np.arange(*built.mesh.vertex_map.local_range), numbers)
    state = first.moved_to(
        built.mesh,
        Lookup(comm, first.mesh.num_owned, route.send(outline.roots)),
        arrange(built, route.send(outline.facet_labels)),
        None,
        origins(renumber(comm, outline.ends, numbers)),
    )
    return state, route.reply(np.arange(*built.mesh.cell_map.local_range))


def coarsen(
    first: State, state: State, merges: np.ndarray, least_gain: float = 0.0
) -> tuple[State, np.ndarray] | None:
    """Merge cells, and share the result out evenly among the ranks. Collective.

    Args:
        first: The mesh that refinement began with; see `as_first`.
        state: The mesh to coarsen.
        merges: How often each owned cell may double its volume.
        least_gain: The share of the cells that must go for a new mesh to be worth making.

    Returns:
        The coarser mesh, and the global index there of the cell that holds each owned cell. None
        if the gain is too small.
    """
    comm, cell_map = state.mesh.comm, state.mesh.cell_map
    outline, merges = outline_of(state), merges.astype(np.int64)
    own = np.arange(*cell_map.local_range)
    heirs = own.copy()  # the cell in whose row each has gone up
    while _merge_once(comm, outline, merges, heirs, own):
        heirs = Lookup(comm, len(own), heirs)(heirs)
    stays = heirs == own
    if comm.allreduce(int(stays.sum())) >= (1 - least_gain) * cell_map.size_global:
        return None
    *of_cells, x, ends = outline
    coarse, places = state_from(first, Outline._make([*(a[stays] for a in of_cells), x, ends]))
    own[stays] = places
    return coarse, Lookup(comm, len(own), heirs)(own)


def _merge_once(
    comm: MPI.Intracomm, outline: Outline, merges: np.ndarray, heirs: np.ndarray, own: np.ndarray
) -> bool:
    """Remove the vertices that can go now, in place. Whether there were any."""
    cells, labels, *_, ends = outline
    alive = np.flatnonzero(heirs == own)
    vertices, corners = np.unique(cells[alive], return_inverse=True)
    corners, lookup = corners.reshape(-1, cells.shape[1]), Lookup(comm, len(ends), vertices)
    ends_here = lookup(ends)[corners]
    is_end = cells[alive][:, None, None, :] == ends_here[..., None]  # (cell, m, a or b, corner)
    is_ready = is_end.any(axis=(2, 3)) & (merges[alive] > 0)[:, None]
    is_held, can_go = np.zeros(len(vertices), bool), ends[:, 0] >= 0
    is_held[corners[~is_ready]] = True
    needed = np.unique(np.concatenate([vertices[is_held], ends[can_go].ravel()]))
    Lookup(comm, len(ends), needed).put(np.zeros(len(needed), bool), can_go)
    goes = lookup(can_go)[corners]
    # Halvings of opposite edges of a tetrahedron can be undone in either order, but not at once.
    named = np.where(goes, cells[alive], -1)
    needed = np.unique(named[goes & (named < named.max(axis=1, keepdims=True))])
    Lookup(comm, len(ends), needed).put(np.zeros(len(needed), bool), can_go)
    if not anywhere(comm, can_go):
        return False

    rows, m = np.nonzero(lookup(can_go)[corners])
    has_a, end = is_end[rows, m, 0].any(axis=1), is_end[rows, m].any(axis=1).argmax(axis=1)
    b, rows = ends_here[rows, m, 1], alive[rows]
    between = cells[rows]
    between[np.arange(len(rows)), end] = -1
    pairs = Directory(comm, np.sort(between, axis=1))
    # The half at a becomes the whole. Its facet opposite a is the outer one of the other half.
    told = [np.where(has_a, own[rows], -1), np.where(has_a, -1, labels[rows, m]), -merges[rows]]
    heir, label, most = pairs.reduce(np.column_stack(told), np.maximum).T
    heirs[rows], merges[rows] = heir, -most - 1
    cells[rows[has_a], m[has_a]] = b[has_a]
    labels[rows[has_a], end[has_a]] = label[has_a]
    ends[can_go] = -1
    return True
