"""Newest vertex bisection on a distributed mesh."""

import numpy as np

from dolfinx_amfem.core.exchange import Route
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import anywhere, collective
from dolfinx_amfem.core.sorting import sort_keys
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import Bisection

from .subdivision import Subdivision

_ALWAYS = 1 << 30  # as in nvb.c


def bisect(
    mesh: OrderedMesh,
    labels: Bisection,
    marked: np.ndarray,
    times: np.ndarray,
    dives: np.ndarray | None = None,
) -> Subdivision:
    """The coarsest conforming refinement of `mesh` that bisects `marked[i]` `times[i]` times.

    The `labels` fix it, whatever the partition. Each rank makes its own part conforming, and sends
    its neighbours the edges that it split between shared vertices, until no rank splits another.
    With `dives`, the children at corner j of cell `marked[i]` are bisected `dives[i, j]` times, or
    as often as those at its deepest corner.
    """
    announced, told = np.empty((0, 2), np.int64), 0
    part, room = _Part(mesh, labels, marked, times, dives), int((2 ** (times + 1)).sum())
    room += 0 if dives is None else 4 * int(dives.sum())
    while True:
        with collective(mesh.comm):
            if room or len(announced):
                part.close(announced, room + 8 * len(announced) + 64)
        news, room = part.shared_splits()[told:], 0
        told += len(news)
        if not anywhere(mesh.comm, len(news)):
            return part.subdivision()
        route = Route(mesh.comm, np.repeat(mesh.neighbours, len(news)))
        heard = route.send(np.tile(news, (len(mesh.neighbours), 1)))
        announced = np.concatenate([announced, heard])


class _Part:
    """This rank's cells while they are bisected. The arrays are those of nvb.c, with room."""

    def __init__(
        self,
        mesh: OrderedMesh,
        labels: Bisection,
        marked: np.ndarray,
        times: np.ndarray,
        dives: np.ndarray | None,
    ) -> None:
        owned, corners = mesh.num_owned, mesh.dim + 1
        self._dim, self._old = mesh.dim, mesh.num_vertices
        self._sizes = np.array([owned, self._old])
        cells = np.empty((owned, corners), np.int32)
        supports, pending = np.empty(cells.shape, np.uint8), np.zeros(owned, np.int8)
        places = labels.places[:owned] + corners * np.arange(owned)[:, None]
        cells.ravel()[places] = mesh.cells[:owned]
        supports.ravel()[places] = 1 << np.arange(corners)
        pending[marked] = times
        diving, self._foci = np.zeros(owned, np.int8), np.zeros(owned, np.uint8)
        if dives is not None:
            diving[marked] = dives.max(axis=1)
            self._foci[marked] = (dives > 0) @ (1 << np.arange(corners))
        self._by_cell = {
            "cells": cells,
            "supports": supports,
            "gamma": labels.gamma[:owned],
            "pending": pending,
            "diving": diving,
            "parents": np.arange(owned, dtype=np.int32),
        }
        self._by_vertex = {
            "names": mesh.global_vertices,
            "touched": mesh.shared * np.int32(_ALWAYS),
            "edges": np.empty((self._old, 2), np.int32),
        }

    def close(self, announced: np.ndarray, room: int) -> None:
        """Bisect and close, expecting at most so many new cells."""
        first_open, status = self._sizes[1], 0
        while status == 0:
            ends = self._sizes + np.array([room, room // self._dim])
            for arrays, size, end in zip(
                (self._by_cell, self._by_vertex), self._sizes, ends, strict=True
            ):
                for name, rows in arrays.items():
                    if len(rows) < end:  # with some to spare for the next announcements
                        arrays[name] = np.empty((end + room // 2, *rows.shape[1:]), rows.dtype)
                        arrays[name][:size] = rows[:size]
            status = mesh_loops(self._dim).bisect_cells(
                sizes=self._sizes,
                ends=ends,
                first_open=first_open,
                num_announced=len(announced),
                announced=announced,
                foci=self._foci,
                **self._by_cell,
                **self._by_vertex,
            )
            room *= 2
        if status < 0:
            raise MemoryError("The refined mesh does not fit in memory. Refine less, or add ranks.")

    def shared_splits(self) -> np.ndarray:
        """The names of the ends of the edges between shared vertices, as they were split."""
        new = {name: rows[self._old : self._sizes[1]] for name, rows in self._by_vertex.items()}
        return self._by_vertex["names"][new["edges"][new["touched"] == _ALWAYS]]

    def subdivision(self) -> Subdivision:
        """The result so far."""
        by_cell, by_vertex, (count, vertices) = self._by_cell, self._by_vertex, self._sizes
        order = sort_keys(by_cell["parents"][:count], count)[0]
        return Subdivision(
            **{
                name: by_cell[name].take(order, axis=0)
                for name in by_cell.keys() - {"pending", "diving"}
            },
            edges=by_vertex["edges"][self._old : vertices],
            names=by_vertex["names"][:vertices],
            shared=by_vertex["touched"][:vertices] == _ALWAYS,
        )
