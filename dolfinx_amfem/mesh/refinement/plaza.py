"""Plaza and Carey's longest-edge refinement.

The cells are those of `dolfinx.mesh.refine`, ties between edges aside; a test holds them against
it. That function always creates a mesh too, which takes most of its time.
"""

from typing import Any

import basix
import numpy as np

from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import anywhere, sum_over_ranks, total
from dolfinx_amfem.core.selection import largest_share
from dolfinx_amfem.mesh.geometry import corners_of_edges
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .subdivision import Subdivision

# In a metric, a marked cell splits the edges that have this share of the length of its longest.
_LONG = 0.57
# With indicators, a marked cell splits only edges of _LONGEST times its longest. Further edges are
# split by their gain: if unmarked cells hold a share s of η², unsplit edges keep s^_POWER of it.
_LONGEST, _POWER = 0.999, 1.5
# s counts as at least this. A cell at a well can hold nearly all of η², and s ≈ 0 splits all edges.
_LEAST_LEFT = 0.3


def split_edges(
    mesh: OrderedMesh,
    marked: np.ndarray,
    metric: np.ndarray | None = None,
    indicators: np.ndarray | None = None,
    only_halves: bool = False,
    only_longest: bool = False,
    keeps_shapes: bool = True,
) -> Subdivision:
    """Split edges of the marked cells, and the longest edge of any triangle so touched.

    Args:
        mesh: The mesh.
        marked: Some owned cells.
        metric: One entry or dim² for each cell, of any scale. Only edges that are long in it are
            split, which turns needles into well-shaped cells. Without it, all edges are.
        indicators: With a metric, the owned cells' squared indicators. A split edge divides all
            cells around it, so they choose the edges that gain most for each cell.
        only_halves: Make all children by halving, and none by quartering, so that it can be undone.
        only_longest: With a metric, split just the longest edge of a marked cell.
        keeps_shapes: Whether to split the longest edges of the triangles too. The mesh conforms
            without that, since all cells split their edges in one order.
    """
    loops, cell_edges = mesh_loops(mesh.dim), mesh.cell_edges()
    nodes, x = mesh.edge_nodes()
    edges = {"cell_edges": cell_edges, "nodes": nodes, "x": x}
    if metric is not None and metric.shape[1] > 1:
        # With determinant 1, neighbours of unlike permeability measure an edge alike.
        metric = metric[: mesh.num_owned] / invert(metric[: mesh.num_owned])[1][:, None]
    sizes = _sizes(mesh, edges, metric)

    marks = np.zeros(len(sizes), np.int32)
    if metric is None:
        marks[cell_edges[marked]] = 1
    else:
        measured = edges | {"metrics": metric, "width": metric.shape[1]}
        cells = marked.astype(np.int64)
        share = _LONGEST if only_longest or indicators is not None else _LONG
        loops.mark_long_edges(count=len(cells), cells=cells, share=share, marks=marks, **measured)
        if indicators is not None:
            sums = np.zeros((len(sizes), 2))
            loops.share_among_edges(
                count=mesh.num_owned, indicators=indicators, sums=sums, **measured
            )
            marks[_worth_splitting(mesh, marked, indicators, sums)] = 1
    if not keeps_shapes:
        marks = sum_over_ranks(mesh.mesh.topology.index_map(1), marks)
        return split_cells(mesh, np.flatnonzero(marks), sizes, only_halves)
    faces = basix.cell.sub_entity_connectivity(mesh.mesh.basix_cell())[2]
    sides = np.array([face[1] for face in faces], np.int32)
    while True:
        loops.close_marks(count=mesh.num_owned, triangles=sides, marks=marks, sizes=sizes, **edges)
        everywhere = np.minimum(sum_over_ranks(mesh.mesh.topology.index_map(1), marks), 1)
        if not anywhere(mesh.comm, everywhere != marks):
            return split_cells(mesh, np.flatnonzero(marks), sizes, only_halves)
        marks = everywhere


def split_cells(
    mesh: OrderedMesh, split: np.ndarray, sizes: np.ndarray, only_halves: bool = False
) -> Subdivision:
    """Halve the owned cells of `mesh` at the edges `split`, in the falling order of `sizes`."""
    owned, cell_edges, vertices = mesh.num_owned, mesh.cell_edges(), mesh.edge_vertices()
    midpoints = np.full(len(vertices), -1, np.int32)
    midpoints[split] = mesh.num_vertices + np.arange(len(split))
    room = owned + (mesh.dim - 1) * np.count_nonzero((midpoints >= 0)[cell_edges[:owned]])
    parents = np.empty(room, np.int32)
    cells = np.empty((room, mesh.dim + 1), np.int32)
    supports = np.empty(cells.shape, np.uint8)
    nodes, x = mesh.edge_nodes()
    count = mesh_loops(mesh.dim).split_cells(
        count=owned,
        cells=mesh.cells,
        cell_edges=cell_edges,
        ends=corners_of_edges(mesh.dim),
        nodes=nodes,
        sizes=sizes,
        x=x,
        midpoints=midpoints,
        only_halves=only_halves,
        parents=parents,
        children=cells,
        supports=supports,
    )
    edges = vertices[split]
    shared = np.concatenate([mesh.shared, mesh.shared[edges[:, 0]] & mesh.shared[edges[:, 1]]])
    return Subdivision(
        parents[:count].copy(), cells[:count], supports[:count], edges, mesh.global_vertices, shared
    )


def _worth_splitting(
    mesh: OrderedMesh, marked: np.ndarray, indicators: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Dörfler's marking of the owned edges, by gain: their mean share of the cells' η²."""
    edge_map = mesh.mesh.topology.index_map(1)
    gains = np.divide(*sum_over_ranks(edge_map, sums)[: edge_map.size_local].T)
    part, whole, gain = total(mesh.comm, [indicators[marked].sum(), indicators.sum(), gains.sum()])
    left = max(1 - part / whole, _LEAST_LEFT) ** _POWER
    return largest_share(mesh.comm, gains, gain * (1 - left))


def _sizes(mesh: OrderedMesh, edges: dict[str, Any], metric: np.ndarray | None) -> np.ndarray:
    """A length for each edge that all cells and ranks agree on: the largest of the cells'."""
    loops, vertices = mesh_loops(mesh.dim), mesh.edge_vertices()
    sizes = np.zeros(len(vertices), np.int64)
    if metric is None or metric.shape[1] == 1:
        loops.size_edges(count=len(vertices), nodes=edges["nodes"], x=edges["x"], sizes=sizes)
        return sizes
    loops.size_edges_by_cell(count=mesh.num_owned, metrics=metric, sizes=sizes, **edges)
    shared = np.flatnonzero(mesh.shared[vertices[:, 0]] & mesh.shared[vertices[:, 1]])
    sizes[shared] = mesh.directory(vertices[shared]).reduce(sizes[shared], np.maximum)
    return sizes
