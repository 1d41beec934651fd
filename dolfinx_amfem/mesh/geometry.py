"""Where the cells of a mesh lie, and which of their facets are joined.

Coordinates are read by corner and not by vertex, so two cells need not agree on where a common
vertex lies. Local facet i lies opposite corner i; `slot` (dim + 1) * cell + i names that pair.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from itertools import combinations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.compat import cell_nodes
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import total

type Cells = np.ndarray | slice  # indices, a mask or a slice

_ALL = slice(None)


@cache
def corners_of_facets(dim: int) -> np.ndarray:
    """Row i lists the corners of local facet i."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])


@cache
def corners_of_edges(dim: int) -> np.ndarray:
    """Row i lists the corners of local edge i, in Basix's order."""
    return np.array([*combinations(range(dim + 1), 2)][::-1], np.int32)


def facet_entries(rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Of rows with an entry for each corner of each cell, those on the facet in each slot."""
    corners = rows.shape[1]
    steps = corners_of_facets(corners - 1) - np.arange(corners)[:, None]
    return rows.take(slots[:, None] + steps.take(slots % corners, axis=0))


def format_point(point: np.ndarray) -> str:
    """A position, for an error message."""
    return "(" + ", ".join(f"{coordinate:.8g}" for coordinate in point) + ")"


class Simplices:
    """Straight triangles or tetrahedra. C loops get `nodes` and `x`; other code calls the methods.

    Attributes:
        nodes: For each cell, the rows of `x` that are its corners.
        x: Three coordinates for each node.
    """

    def __init__(self, nodes: np.ndarray, x: np.ndarray) -> None:
        self.nodes, self.x, self.dim = nodes, x, nodes.shape[1] - 1

    def corners(self, cells: Cells = _ALL) -> np.ndarray:
        """The positions of the corners, as a new array (cells, dim + 1, 3)."""
        return self.x.take(self.nodes[cells], axis=0)

    def jacobians(self, cells: Cells = _ALL) -> np.ndarray:
        """The derivatives (cells, dim, dim) of the maps from the reference cell."""
        corners = self.corners(cells)[..., : self.dim]
        return (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)

    def midpoints(self, cells: Cells = _ALL) -> np.ndarray:
        """The centroids (cells, 3)."""
        return sum(self.x[corner] for corner in self.nodes[cells].T) / (self.dim + 1)

    def box(self, comm: MPI.Intracomm) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates over all ranks. Collective."""
        low = total(comm, self.x.min(axis=0, initial=np.inf), MPI.MIN)
        return low, total(comm, self.x.max(axis=0, initial=-np.inf), MPI.MAX)

    def barycentric(self, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The barycentric coordinates of one point x for each cell, and their gradients."""
        inverses = np.linalg.inv(self.jacobians(cells))
        gradients = np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1)
        offsets = (x - self.x[self.nodes[cells, 0]])[:, : self.dim]
        return np.einsum("cai,ci->ca", gradients, offsets) + np.eye(self.dim + 1)[0], gradients

    @property
    def determinants(self) -> np.ndarray:
        """The determinant of each cell's Jacobian, with its sign."""
        return self._measures[0]

    @property
    def diameters(self) -> np.ndarray:
        """The longest edge of each cell."""
        return self._measures[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        """The measure of each cell."""
        return np.abs(self.determinants) / math.factorial(self.dim)

    def forget_measures(self) -> None:
        """Call this after changing `x`."""
        for name in ("_measures", "volumes"):
            vars(self).pop(name, None)

    def extents(self, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diameter and the least height of each cell, in a metric of 1 or dim² entries each."""
        diameters, heights = np.empty((2, len(self.nodes)))
        mesh_loops(self.dim).measure_in_metric(
            count=len(self.nodes),
            nodes=self.nodes,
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

    def facet_corners(self, slots: np.ndarray) -> np.ndarray:
        """The positions (slots, dim, 3) of the corners of the facet in each slot."""
        return self.x.take(facet_entries(self.nodes, slots), axis=0)

    def areas(self, slots: np.ndarray) -> np.ndarray:
        """The measure of the facet in each slot."""
        return self._measure_facets(slots)[0]

    def normals(self, slots: np.ndarray) -> np.ndarray:
        """The outward unit normal (slots, dim) of the facet in each slot."""
        return self._measure_facets(slots)[1]

    def near_cell(self, cell: int | np.integer) -> str:
        """The centre of a cell, for a message."""
        return format_point(self.midpoints(np.array([cell]))[0, : self.dim])

    def near_facet(self, slot: int | np.integer) -> str:
        """The centre of the facet in a slot, for a message."""
        return format_point(self.facet_corners(np.array([slot]))[0, :, : self.dim].mean(axis=0))

    @cached_property
    def _measures(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.nodes)
        determinants, diameters = np.empty(count), np.empty(count)
        mesh_loops(self.dim).measure_cells(
            count=count, nodes=self.nodes, x=self.x, determinants=determinants, diameters=diameters
        )
        return determinants, diameters

    def _measure_facets(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots = np.ascontiguousarray(slots, np.int64)
        areas, normals = np.empty(len(slots)), np.empty((len(slots), self.dim))
        mesh_loops(self.dim).measure_facets(
            count=len(slots), slots=slots, nodes=self.nodes, x=self.x, areas=areas, normals=normals
        )
        return areas, normals


class Geometry(Simplices):
    """The owned and ghost cells of an ordered mesh, and the pairing of their facets.

    Attributes:
        cell_facets: The facet in each slot, with a row for each cell.
        facet_slots: The two slots of each facet; equal if one cell on this rank has it.
        boundary: The slots on the boundary of the domain, rising.
    """

    def __init__(self, mesh: Mesh, with_ghosts: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(cell_nodes(mesh), mesh.geometry.x)
        topology, dim = mesh.topology, self.dim
        topology.create_entities(dim - 1)
        facet_map, owned = topology.index_map(dim - 1), topology.index_map(dim).size_local
        self.cell_facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        self.facet_slots = np.empty((facet_map.size_local + facet_map.num_ghosts, 2), np.int32)
        mesh_loops(dim).list_slots(
            count=len(self.nodes), cell_facets=self.cell_facets, facet_slots=self.facet_slots
        )
        alone = self.facet_slots[:, 0] == self.facet_slots[:, 1]
        # The far side of a ghost cell looks like boundary, so the cell's owner decides.
        self.boundary = np.flatnonzero(with_ghosts(alone.take(self.cell_facets[:owned])))

    def is_glued(self) -> np.ndarray:
        """Whether the two slots of each facet lie in different places: whole periods apart."""
        first = self.facet_slots - self.facet_slots % (self.dim + 1)
        nodes = self.nodes.take(first + (first == self.facet_slots))  # at the facet's first corner
        return nodes[:, 0] != nodes[:, 1]

    def is_boundary(self) -> np.ndarray:
        """Whether each local facet of each cell lies on the boundary."""
        mask = np.zeros(self.nodes.size, bool)
        mask[self.boundary] = True
        return mask.reshape(self.nodes.shape)
