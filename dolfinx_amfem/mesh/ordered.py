"""A ghosted simplicial mesh whose cells list their vertices by rising global index.

Neighbours then see a common facet with its vertices in the same order. No degree of freedom needs
transforming and no quadrature rule permuting, so plain arrays with a row per cell can be handed
to any kernel.
"""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.exchange import Directory, Lookup
from dolfinx_amfem.core.parallel import global_indices, sum_over_ranks

from .geometry import Cells, Geometry, facet_entries
from .periods import Images, Periods


class OrderedMesh:
    """The arrays of a mesh from `build`. Rows cover the owned entities, then the ghosts.

    Attributes:
        mesh: The DOLFINx mesh.
        shared: For each vertex, whether an owned cell of another rank has it too.
        neighbours: The ranks that share a vertex with this one.
        x: The position of each vertex; with `periods`, that of one of its images.
        periods: Those by which the sides are glued, if they are.
        cells: The vertices of each cell. For their positions, ask `geometry`.
    """

    def __init__(
        self,
        mesh: Mesh,
        shared: np.ndarray,
        neighbours: np.ndarray,
        x: np.ndarray,
        periods: Periods | None,
    ) -> None:
        topology = mesh.topology
        self.mesh, self.comm, self.dim = mesh, comm_of(mesh), topology.dim
        self.shared, self.neighbours = shared, neighbours
        self.x, self.periods = x if periods else mesh.geometry.x, periods
        self.cells = topology.connectivity(self.dim, 0).array.reshape(-1, self.dim + 1)
        self.num_vertices = len(x)
        self.cell_map, self.vertex_map = topology.index_map(self.dim), topology.index_map(0)
        self.num_owned = self.cell_map.size_local
        self._ghost_cells = Lookup(self.comm, self.num_owned, self.cell_map.ghosts)
        self.geometry = Geometry(mesh, self.with_ghosts)
        self.facet_map = topology.index_map(self.dim - 1)

    def with_ghosts(self, rows: np.ndarray) -> np.ndarray:
        """Extend rows for the owned cells by those of the ghost cells. Collective."""
        if self.comm.size == 1:
            return rows
        return np.concatenate([rows[: self.num_owned], self._ghost_cells(rows)])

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

    def edge_vertices(self) -> np.ndarray:
        """The two vertices of each edge. Call `cell_edges` first."""
        return self.mesh.topology.connectivity(1, 0).array.reshape(-1, 2)

    def edge_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Two nodes for each edge, and their positions, which all ranks agree on."""
        vertices = self.edge_vertices()
        if self.periods is None:
            return vertices, self.x
        nodes = np.arange(vertices.size, dtype=np.int32).reshape(-1, 2)
        return nodes, self.periods.together(self.x[vertices]).reshape(-1, 3)

    def images(self, cells: Cells) -> Images | None:
        """What `build` needs to put new cells where these lie, if the mesh is periodic."""
        return Images(self.periods, self.geometry.midpoints(cells)) if self.periods else None

    def on_both_sides(self, rows: np.ndarray) -> np.ndarray:
        """From a value for each slot, the two of its facet: (cells, dim + 1, 2). Collective."""
        slots = self.geometry.facet_slots[self.geometry.cell_facets[: self.num_owned]]
        return self.with_ghosts(rows.take(slots))

    def is_owned(self, slots: np.ndarray) -> np.ndarray:
        """Whether each slot belongs to an owned cell."""
        return slots < self.num_owned * (self.dim + 1)

    def by_cell(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each cell the sum of the values of its slots."""
        return np.bincount(slots // (self.dim + 1), values, len(self.cells)).astype(
            float, copy=False
        )

    def by_vertex(self, cells: Cells, rows: np.ndarray) -> np.ndarray:
        """Sum a row for each of some owned cells at their corners, over all ranks. Collective."""
        corners = self.cells[cells].ravel()
        sums = [np.bincount(corners, a.repeat(self.dim + 1), self.num_vertices) for a in rows.T]
        return sum_over_ranks(self.vertex_map, np.column_stack(sums).astype(float))

    def facet_vertices(self, slots: np.ndarray) -> np.ndarray:
        """The vertices of the facet in each slot."""
        return facet_entries(self.cells, slots)
