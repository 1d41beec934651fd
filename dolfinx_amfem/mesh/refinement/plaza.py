"""Plaza and Carey's longest-edge refinement.

The cells are those of `dolfinx.mesh.refine`, ties between edges aside; a test holds them against
it. That function cannot be had without its mesh creation, which takes most of its time.
"""

import basix
import numpy as np

from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import anywhere, sum_over_ranks, total
from dolfinx_amfem.core.selection import largest_share
from dolfinx_amfem.mesh.build import cell_name
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .subdivision import Subdivision

# In a metric, an edge is split if it has this share of the length of its cell's longest.
_LONG = 0.57
# With indicators, just the longest is. If the marked cells leave a share of the indicators, the
# edges that are split for theirs leave this power of it.
_LONGEST, _POWER = 0.999, 1.5
# One cell, as at a well, can hold nearly all. Taken at its word, it would have every edge split.
_LEAST_LEFT = 0.3


def split_edges(
    mesh: OrderedMesh,
    marked: np.ndarray,
    metric: np.ndarray | None = None,
    indicators: np.ndarray | None = None,
) -> Subdivision:
    """Split edges of the marked cells, and the longest edge of any triangle so touched.

    Without a metric all their edges are split. With one, only those that are long in it, which
    turns needles into well-shaped cells. It has a row for each cell, with one entry or dim²; its
    scale does not matter.

    To split an edge divides all cells around it. So if the owned cells' squared indicators are
    given too, a marked cell splits just its longest edge, and others are split where that pays.
    """
    loops, owned, cell_edges = mesh_loops(mesh.dim), mesh.num_owned, mesh.cell_edges()
    reference = basix.CellType[cell_name(mesh.dim)]
    ends = np.array(basix.topology(reference)[1], np.int32)
    faces = basix.cell.sub_entity_connectivity(reference)[2]
    triangles = np.array([face[1] for face in faces], np.int32)
    vertices = mesh.mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
    if metric is not None and metric.shape[1] > 1:
        metric = _of_unit_determinant(metric[:owned])
    sizes = _sizes(mesh, cell_edges, vertices, metric)
    edge_order = {"vertices": vertices, "sizes": sizes, "x": mesh.geometry.x}

    marks = np.zeros(len(vertices), np.int32)
    if metric is None:
        marks[cell_edges[marked]] = 1
    else:
        loops.mark_long_edges(
            count=len(marked),
            cells=marked.astype(np.int64),
            cell_edges=cell_edges,
            vertices=vertices,
            x=mesh.geometry.x,
            metrics=metric,
            width=metric.shape[1],
            share=_LONG if indicators is None else _LONGEST,
            marks=marks,
        )
    edge_map = mesh.mesh.topology.index_map(1)
    if metric is not None and indicators is not None:
        marks[_worth_splitting(mesh, marked, metric, indicators)] = 1
    while True:
        loops.close_marks(
            count=owned, cell_edges=cell_edges, triangles=triangles, marks=marks, **edge_order
        )
        everywhere = np.minimum(sum_over_ranks(edge_map, marks), 1)
        if not anywhere(mesh.comm, everywhere != marks):
            break
        marks = everywhere

    split = np.flatnonzero(marks)
    midpoints = np.full(len(vertices), -1, np.int32)
    midpoints[split] = mesh.num_vertices + np.arange(len(split))
    room = owned + (mesh.dim - 1) * np.count_nonzero(marks[cell_edges[:owned]])
    parents = np.empty(room, np.int32)
    cells = np.empty((room, mesh.dim + 1), np.int32)
    supports = np.empty(cells.shape, np.uint8)
    count = loops.split_cells(
        count=owned,
        cells=mesh.cells,
        cell_edges=cell_edges,
        ends=ends,
        midpoints=midpoints,
        parents=parents,
        children=cells,
        supports=supports,
        **edge_order,
    )
    edges = vertices[split]
    shared = np.concatenate([mesh.shared, mesh.shared[edges[:, 0]] & mesh.shared[edges[:, 1]]])
    return Subdivision(
        parents[:count].copy(), cells[:count], supports[:count], edges, mesh.global_vertices, shared
    )


def _worth_splitting(
    mesh: OrderedMesh, marked: np.ndarray, metric: np.ndarray, indicators: np.ndarray
) -> np.ndarray:
    """Dörfler's marking of the owned edges, by what each may gain for each cell that it divides."""
    topology = mesh.mesh.topology
    vertices, edge_map = topology.connectivity(1, 0).array, topology.index_map(1)
    sums = np.zeros((len(vertices) // 2, 2))
    mesh_loops(mesh.dim).share_among_edges(
        count=mesh.num_owned,
        cell_edges=mesh.cell_edges(),
        vertices=vertices,
        x=mesh.geometry.x,
        metrics=metric,
        width=metric.shape[1],
        indicators=indicators,
        sums=sums,
    )
    gains = np.divide(*sum_over_ranks(edge_map, sums)[: edge_map.size_local].T)
    part, whole, gain = total(mesh.comm, [indicators[marked].sum(), indicators.sum(), gains.sum()])
    return largest_share(
        mesh.comm, gains, gain * (1 - max(1 - part / whole, _LEAST_LEFT) ** _POWER)
    )


def _of_unit_determinant(metric: np.ndarray) -> np.ndarray:
    """The shape alone, so that neighbours of unlike permeability measure an edge alike."""
    return metric / invert(metric)[1][:, None]


def _sizes(
    mesh: OrderedMesh, cell_edges: np.ndarray, vertices: np.ndarray, metric: np.ndarray | None
) -> np.ndarray:
    """A length for each edge that all cells and ranks agree on: the largest of the cells'."""
    loops, sizes = mesh_loops(mesh.dim), np.zeros(len(vertices), np.int64)
    if metric is None or metric.shape[1] == 1:
        loops.size_edges(count=len(vertices), vertices=vertices, x=mesh.geometry.x, sizes=sizes)
        return sizes
    loops.size_edges_by_cell(
        count=mesh.num_owned,
        cell_edges=cell_edges,
        vertices=vertices,
        x=mesh.geometry.x,
        metrics=metric,
        sizes=sizes,
    )
    shared = np.flatnonzero(mesh.shared[vertices[:, 0]] & mesh.shared[vertices[:, 1]])
    sizes[shared] = mesh.directory(vertices[shared]).reduce(sizes[shared], np.maximum)
    return sizes
