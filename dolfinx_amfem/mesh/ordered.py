"""A ghosted simplicial mesh whose cells list their vertices by rising global index.

Neighbours then see a common facet with its vertices in the same order. No degree of freedom needs
transforming and no quadrature rule permuting, so plain arrays with a row per cell can be handed
to any kernel. Local facet i lies opposite corner i; `slot` (dim + 1) * cell + i names that pair.
"""

import math
from functools import cache, cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.compat import cell_nodes
from dolfinx_amfem.core.exchange import Directory, Lookup
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import global_indices


@cache
def corners_of_facets(dim: int) -> np.ndarray:
    """Row i lists the corners of local facet i."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])


def measure(cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian determinant and the diameter of each cell."""
    determinants, diameters = np.empty(len(cells)), np.empty(len(cells))
    mesh_loops(cells.shape[1] - 1).measure_cells(
        count=len(cells), cells=cells, x=x, determinants=determinants, diameters=diameters
    )
    return determinants, diameters


def facet_corners(rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Of rows with an entry for each corner of each cell, those on the facet in each slot."""
    corners = rows.shape[1]
    steps = corners_of_facets(corners - 1) - np.arange(corners)[:, None]
    return rows.take(slots[:, None] + steps.take(slots % corners, axis=0))


def sort_keys(dim: int, keys: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of some indices below a bound, and where each index starts in it."""
    order, starts = np.empty(len(keys), np.int32), np.zeros(bound + 2, np.int32)
    mesh_loops(dim).sort_by_counting(
        count=len(keys),
        keys=np.ascontiguousarray(keys, np.int32),
        bound=bound,
        starts=starts,
        order=order,
    )
    return order, starts[:-1]


def format_point(point: np.ndarray) -> str:
    """A position, for an error message."""
    return "(" + ", ".join(f"{coordinate:.8g}" for coordinate in point) + ")"


class OrderedMesh:
    """The arrays of a mesh from `build`. Rows cover the owned entities, then the ghosts.

    Attributes:
        shared: Whether an owned cell of another rank has each vertex too.
        neighbours: The ranks that share a vertex with this one.
        facet_slots: The two slots of each facet; equal if one cell on this rank has it.
        boundary: The slots on the boundary of the domain, rising.
    """

    def __init__(self, mesh: Mesh, shared: np.ndarray, neighbours: np.ndarray) -> None:
        topology = mesh.topology
        self.mesh, self.comm, self.dim = mesh, mesh.comm, topology.dim
        self.shared, self.neighbours = shared, neighbours
        self.cells, self.x = cell_nodes(mesh), mesh.geometry.x
        self.cell_map, self.vertex_map = topology.index_map(self.dim), topology.index_map(0)
        self.num_owned = self.cell_map.size_local
        self.determinants, self.diameters = measure(self.cells, self.x)
        self._ghost_cells = Lookup(self.comm, self.num_owned, self.cell_map.ghosts)

        topology.create_entities(self.dim - 1)
        self.facet_map = topology.index_map(self.dim - 1)
        self.cell_facets = topology.connectivity(self.dim, self.dim - 1).array.reshape(
            -1, self.dim + 1
        )
        num_facets = self.facet_map.size_local + self.facet_map.num_ghosts
        self.facet_slots = np.empty((num_facets, 2), np.int32)
        mesh_loops(self.dim).list_slots(
            count=len(self.cells), cell_facets=self.cell_facets, facet_slots=self.facet_slots
        )
        alone = self.facet_slots[:, 0] == self.facet_slots[:, 1]
        # The far side of a ghost cell looks like boundary, so its owner decides.
        self.boundary = np.flatnonzero(
            self.with_ghosts(alone.take(self.cell_facets[: self.num_owned]))
        )

    def with_ghosts(self, rows: np.ndarray) -> np.ndarray:
        """Extend rows for the owned cells by those of the ghost cells. Collective."""
        if self.comm.size == 1:
            return rows
        return np.concatenate([rows[: self.num_owned], self._ghost_cells(rows)])

    @cached_property
    def volumes(self) -> np.ndarray:
        """The measure of each cell."""
        return np.abs(self.determinants) / math.factorial(self.dim)

    @cached_property
    def global_vertices(self) -> np.ndarray:
        """The global index of each vertex."""
        return global_indices(self.vertex_map)

    @cached_property
    def vertex_owners(self) -> np.ndarray:
        """The rank that owns each vertex."""
        here = np.full(self.vertex_map.size_local, self.comm.rank, np.int32)
        return np.append(here, self.vertex_map.owners)

    def directory(self, simplices: np.ndarray) -> Directory:
        """Brings together the ranks that name the same rows of vertices. Collective."""
        homes = self.vertex_owners[simplices].min(axis=1)
        return Directory(self.comm, np.sort(self.global_vertices[simplices], axis=1), homes)

    def cell_edges(self) -> np.ndarray:
        """The edges of each cell. Collective."""
        self.mesh.topology.create_entities(1)
        edges = self.mesh.topology.connectivity(self.dim, 1).array
        return edges.reshape(-1, self.dim * (self.dim + 1) // 2)

    def is_owned(self, slots: np.ndarray) -> np.ndarray:
        """Whether each slot belongs to an owned cell."""
        return slots < self.num_owned * (self.dim + 1)

    def by_cell(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each cell the sum of the values of its slots."""
        return np.bincount(slots // (self.dim + 1), values, len(self.cells)).astype(
            float, copy=False
        )

    def at_slots(self, wanted: np.ndarray, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The value of each wanted slot; zero if it is not among those given."""
        table = np.zeros(self.cells.size)
        table[slots] = values
        return table[wanted]

    def is_boundary(self) -> np.ndarray:
        """Whether each local facet of each cell lies on the boundary."""
        mask = np.zeros(self.cells.size, bool)
        mask[self.boundary] = True
        return mask.reshape(self.cells.shape)

    def facet_vertices(self, slots: np.ndarray) -> np.ndarray:
        """The vertices of the facet in each slot."""
        return facet_corners(self.cells, slots)

    def facet_geometry(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measure and the outward unit normal of the facet in each slot."""
        corners = self.x.take(self.facet_vertices(slots), axis=0)
        tangents = corners[:, 1:] - corners[:, :1]
        second = tangents[:, 1] if self.dim == 3 else np.array([0.0, 0.0, 1.0])
        normals = np.cross(tangents[:, 0], second)
        lengths = np.linalg.norm(normals, axis=1)
        inward = self.x[self.cells.ravel()[slots]] - corners[:, 0]
        signs = -np.sign((normals * inward).sum(axis=1))
        return lengths / (self.dim - 1), (normals * (signs / lengths)[:, None])[:, : self.dim]

    def extents(self, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diameter and the least height of each cell, in a metric of 1 or dim² entries each."""
        diameters, heights = np.empty((2, len(self.cells)))
        mesh_loops(self.dim).measure_in_metric(
            count=len(self.cells),
            cells=self.cells,
            x=self.x,
            metrics=np.ascontiguousarray(metric),
            width=metric.shape[1],
            diameters=diameters,
            heights=heights,
        )
        return diameters, heights

    def stretch(self, metric: np.ndarray) -> np.ndarray:
        """Diameter over height in a metric, relative to the simplices of a regular grid."""
        diameters, heights = self.extents(metric)
        return diameters / heights / math.sqrt(2 * self.dim)

    def midpoints(self, cells: np.ndarray | slice) -> np.ndarray:
        """The centroids of some cells."""
        return sum(self.x[corner] for corner in self.cells[cells].T) / (self.dim + 1)

    def near(self, vertices: np.ndarray) -> str:
        """The centre of some vertices, for an error message."""
        return format_point(self.x[vertices, : self.dim].mean(axis=0))
