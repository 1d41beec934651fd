"""The vertex colouring by which Diening, Gehring and Storn start bisection on any mesh.

The colours follow from coordinates and from sums of integers, so the partition cannot change them.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import anywhere, mix
from dolfinx_amfem.mesh.ordered import OrderedMesh

_SWEEPS = 3


def maubach_keys(colours: np.ndarray, last: int) -> np.ndarray:
    """Sort keys of a cell's corners: by colour, but the last colour goes to the front."""
    return np.where(colours == last, -1, colours)


def colour_vertices(mesh: OrderedMesh) -> tuple[np.ndarray, int]:
    """Colours 0..N that differ along each edge of the owned cells, and N. Collective."""
    loops, cells, size = mesh_loops(mesh.dim), mesh.cells[: mesh.num_owned], mesh.num_vertices
    directory = mesh.directory(np.flatnonzero(mesh.shared)[:, None])

    def over_ranks(values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        values[mesh.shared] = directory.reduce(values[mesh.shared], operation)
        return values

    # Each vertex takes the first free colour: those with many cells first, else at random.
    valence = over_ranks(np.bincount(cells.ravel(), minlength=size).astype(np.uint64), np.add)
    priorities = np.minimum(valence, 255) << np.uint64(56) | mix(mesh.x + 0.0) >> np.uint64(8)
    colours = np.where(valence > 0, -1, 0)
    coloured = {"count": len(cells), "cells": cells, "colours": colours}
    while anywhere(mesh.comm, colours < 0):
        rivals, taken = np.zeros((2, size), np.uint64)
        loops.survey_neighbours(priorities=priorities, rivals=rivals, taken=taken, **coloured)
        chosen = (over_ranks(rivals, np.maximum) == priorities) & (colours < 0)
        taken = over_ranks(taken, np.bitwise_or)[chosen]
        colours[chosen] = np.bitwise_count(taken ^ (taken + np.uint64(1))) - 1
    last = mesh.comm.allreduce(int(colours.max(initial=0)), MPI.MAX)

    # Vertices of one colour share no edge, so all can change at once to their best free colour.
    for colour in _SWEEPS * [*range(last + 1)]:
        costs = np.zeros((size, last + 1), np.uint64)
        loops.rate_colours(
            nodes=mesh.geometry.nodes,
            x=mesh.geometry.x,
            colour=colour,
            last=last,
            costs=costs,
            **coloured,
        )
        movable = colours == colour
        colours[movable] = over_ranks(costs, np.add)[movable].argmin(axis=1)
    return colours, last
