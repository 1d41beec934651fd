"""The directions in which a periodic medium hangs together from cell to cell."""

import numpy as np

from dolfinx_amfem.core.parallel import offset

from .components import connect
from .ordered import OrderedMesh


def open_directions(mesh: OrderedMesh) -> np.ndarray:
    """Independent vectors (n, 3) along which paths through a periodic mesh lead on. Collective.

    Cut open at its glued facets, the mesh falls into pieces. A tree of the glued facets lays each
    piece in one copy of the cell. Each other one closes a loop, which may end in another copy.
    """
    assert mesh.periods is not None
    geometry, is_glued = mesh.geometry, mesh.geometry.is_glued()
    pairs = geometry.facet_slots // (mesh.dim + 1)
    inside = (pairs[:, 1] < mesh.num_owned) & ~is_glued
    count, pieces = connect(mesh.num_owned, pairs[inside])
    pieces = mesh.with_ghosts(pieces + offset(mesh.comm, count))
    here, there = (geometry.facet_corners(side)[:, 0] for side in geometry.facet_slots[~inside].T)
    links = np.column_stack([pieces[pairs[~inside]], mesh.periods.turns(here - there)])
    links = np.concatenate(mesh.comm.allgather(np.unique(links, axis=0)))
    first, second = np.concatenate([links[:, :2], links[:, 1::-1]]).T
    turns, count = np.concatenate([links[:, 2:], -links[:, 2:]]), mesh.comm.allreduce(count)

    copies, is_laid = np.zeros((count, turns.shape[1]), int), np.zeros(count, bool)
    is_laid[np.unique(connect(count, links[:, :2])[1], return_index=True)[1]] = True
    while (front := np.flatnonzero(is_laid[first] & ~is_laid[second])).size:
        front = front[np.unique(second[front], return_index=True)[1]]
        copies[second[front]], is_laid[second[front]] = copies[first[front]] + turns[front], True
    found = turns[:0]
    for loop in np.unique(copies[first] + turns - copies[second], axis=0)[::-1]:
        if np.linalg.matrix_rank(more := np.vstack([found, loop])) == len(more):
            found = more
    return found @ mesh.periods.vectors
