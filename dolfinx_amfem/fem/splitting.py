"""Give an unknown several copies, as a function that may jump needs them. All is collective.

Indices are global, and each rank owns a run of them.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_amfem.core.compat import index_map
from dolfinx_amfem.core.exchange import Route, block_owners
from dolfinx_amfem.core.parallel import offset
from dolfinx_amfem.mesh.components import connect


class Copies(NamedTuple):
    """A new numbering. The copies of an index are consecutive, and belong to its owner.

    Attributes:
        owned: How many indices this rank owns now.
        firsts: For each index that it owned before, the first copy.
        of_users: The copy that each user got.
    """

    owned: int
    firsts: np.ndarray
    of_users: np.ndarray


def split(
    comm: MPI.Intracomm,
    owned: int,
    users: np.ndarray,
    links: np.ndarray | None = None,
    least: int = 1,
) -> Copies:
    """One copy of an index for each group of its users.

    Args:
        comm: The communicator.
        owned: How many indices this rank owns.
        users: Rows of an index and the number of something that uses it. They may repeat.
        links: Rows of an index and two such numbers, which are then in one group.
        least: The copies of an index that has no user.
    """
    links, first = np.empty((0, 3), np.int64) if links is None else links, offset(comm, owned)
    route = Route(comm, block_owners(comm, owned, users[:, 0]))
    users = route.send(users)
    links = Route(comm, block_owners(comm, owned, links[:, 0])).send(links)
    rows = np.concatenate([users, links[:, :2], links[:, ::2]])
    names, short = np.unique(rows[:, 1], return_inverse=True)
    keys, nodes = np.unique((rows[:, 0] - first) * len(names) + short, return_inverse=True)
    groups = connect(len(keys), nodes[len(users) :].reshape(2, -1).T)[1][nodes[: len(users)]]
    keys, places = np.unique((users[:, 0] - first) * len(keys) + groups, return_inverse=True)
    indices = np.empty(len(keys), np.int64)
    indices[places] = users[:, 0] - first
    counts = np.bincount(indices, minlength=owned).clip(least)
    firsts = offset(comm, counts.sum()) + np.cumsum(counts) - counts
    copies = firsts[indices] + np.arange(len(keys)) - np.searchsorted(indices, indices)
    return Copies(int(counts.sum()), firsts, route.reply(copies[places]))


def localised(
    comm: MPI.Intracomm, owned: int, *arrays: np.ndarray
) -> tuple[IndexMap, list[np.ndarray]]:
    """A map whose ghosts are the foreign indices in some arrays, and the arrays as it has them."""
    first = offset(comm, owned)
    is_far = [(array < first) | (array >= first + owned) for array in arrays]
    ghosts = np.unique(np.concatenate([a[far] for a, far in zip(arrays, is_far, strict=True)]))
    local = [(array - first).astype(np.int32) for array in arrays]
    for places, array, far in zip(local, arrays, is_far, strict=True):
        places[far] = owned + np.searchsorted(ghosts, array[far])
    return index_map(comm, owned, ghosts, block_owners(comm, owned, ghosts)), local


def listed(*columns: np.ndarray) -> np.ndarray:
    """Users or links, from arrays that broadcast together."""
    return np.column_stack([part.ravel() for part in np.broadcast_arrays(*columns)]).astype(
        np.int64, copy=False
    )
