"""A P1 space with one unknown at a vertex for each permeable region that meets there.

Continuous P1 ties together regions that touch in a point or an edge, though next to nothing flows
there. A smoother leaves an error that is nearly a different constant in each region, and
continuous P1 cannot represent that error.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Directory, Lookup, Route, block_owners
from dolfinx_amfem.core.native import load
from dolfinx_amfem.core.parallel import anywhere, global_indices, offset
from dolfinx_amfem.core.sorting import sort_keys
from dolfinx_amfem.mesh.geometry import facet_entries
from dolfinx_amfem.mesh.state import State

# Two regions stay apart if both are this many times as permeable as the best path between them.
_CONTRAST = 3.0


class Nodes(NamedTuple):
    """The unknowns of a P1 space. Those of a vertex are consecutive, on its owner.

    Attributes:
        owned: How many unknowns this rank has.
        of_corners: The global index of the unknown at each corner of each owned and ghost cell.
        ends: For each owned unknown, the two that it is the midpoint of; see mesh/genealogy.py.
    """

    owned: int
    of_corners: np.ndarray
    ends: np.ndarray | None


def split_nodes(state: State, k: np.ndarray) -> Nodes | None:
    """The space for the permeability `k` of each cell; None if no vertex is split. Collective."""
    mesh, comm = state.mesh, state.mesh.comm
    low = comm.allreduce(k.min(initial=np.inf), MPI.MIN)
    if not anywhere(comm, k > _CONTRAST * low):
        return None
    owned, first = mesh.vertex_map.size_local, mesh.vertex_map.local_range[0]
    corners, cells = mesh.dim + 1, mesh.cells[: mesh.num_owned]

    # The cells at each vertex with a contrast around it go to the owner of that vertex.
    least, most = np.full(mesh.num_vertices, np.inf), np.zeros(mesh.num_vertices)
    at_corners = k[: mesh.num_owned].repeat(corners)
    np.minimum.at(least, cells.ravel(), at_corners)
    np.maximum.at(most, cells.ravel(), at_corners)
    slots = np.flatnonzero(((most > _CONTRAST * least) | mesh.shared)[cells.ravel()])
    cell, vertices = slots // corners, cells.ravel()[slots]
    route = Route(comm, mesh.vertex_owners[vertices])
    vertex = route.send(mesh.global_vertices[vertices]) - first
    order = sort_keys(vertex, owned)[0].astype(np.intp)
    vertex, leaders = vertex[order], np.empty(len(order), np.int32)
    facets = facet_entries(mesh.geometry.cell_facets, slots)
    starts = np.flatnonzero(np.diff(vertex, prepend=-1, append=-2))
    load("fem/multigrid/regions.c", D=mesh.dim).join_regions(
        count=len(starts) - 1,
        starts=starts,
        k=route.send(k[cell])[order],
        facets=route.send(global_indices(mesh.facet_map).take(facets)).take(order, axis=0),
        contrast=_CONTRAST,
        leaders=leaders,
    )
    leads = leaders == np.arange(len(leaders))
    counts = np.maximum(np.bincount(vertex[leads], minlength=owned), 1)
    if not anywhere(comm, counts > 1):
        return None

    total = int(counts.sum())
    start = offset(comm, total)
    firsts = start + np.cumsum(counts) - counts
    before = np.cumsum(leads) - leads
    nodes = firsts[vertex] + before[leaders] - before[starts[:-1]].repeat(np.diff(starts))
    of_corners = Lookup(comm, owned, mesh.global_vertices)(firsts)[cells]
    answers = np.empty_like(nodes)
    answers[order] = nodes
    of_corners.ravel()[slots] = route.reply(answers)
    if state.edge_ends is None or state.roots is None:
        return Nodes(total, mesh.with_ghosts(of_corners), None)

    # A node's parents are the nodes at the ends of its edge that belong to the same initial cell.
    roots, root = route.send(state.roots[cell])[order], np.full(total, -1)
    root[nodes[leads] - start] = roots[leads]
    unknown = np.flatnonzero(root < 0)
    at_vertices = np.empty(mesh.num_vertices, np.int64)
    at_vertices[mesh.cells] = state.roots[:, None]  # that of any one cell at the vertex
    root[unknown] = at_vertices[np.arange(owned).repeat(counts)[unknown]]
    ends = state.edge_ends.repeat(counts, axis=0)
    born = np.flatnonzero(ends[:, 0] >= 0)
    wanted = ends[born].ravel()
    lookup = Lookup(comm, owned, wanted)
    parents, unsure = lookup(firsts), np.flatnonzero(lookup(counts) > 1)
    offered = counts[vertex] > 1
    keys = np.column_stack(
        [
            np.append(wanted[unsure], first + vertex[offered]),
            np.append(root[born[unsure // 2]], roots[offered]),
        ]
    )
    directory = Directory(comm, keys, block_owners(comm, owned, keys[:, 0]))
    found = directory.reduce(np.append(parents[unsure], nodes[offered]), np.maximum)
    parents[unsure] = found[: len(unsure)]
    ends[born] = parents.reshape(-1, 2)
    return Nodes(total, mesh.with_ghosts(of_corners), ends)
