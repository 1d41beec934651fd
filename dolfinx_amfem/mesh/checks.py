"""Refuse meshes on which the method would give wrong numbers."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.compat import cell_type_names
from dolfinx_amfem.core.parallel import anywhere, collective

from .geometry import Geometry
from .ordered import OrderedMesh

EMBEDDED = (
    "The mesh is a surface embedded in three dimensions. If it is planar, create it with two "
    "coordinates for each point."
)


def check_kind(mesh: Mesh, may_be_embedded: bool = False) -> None:
    """Accept only triangles in the plane and tetrahedra, in double precision."""
    dim = mesh.topology.dim
    names = cell_type_names(mesh)
    if names not in (["triangle"], ["tetrahedron"]):
        raise ValueError(
            f"The mesh has {' and '.join(names)} cells. Mesh the domain with triangles or "
            "tetrahedra"
            + (", or use Domain(mesh).mesh, which is split into such." if dim > 1 else ".")
        )
    if mesh.geometry.dim != dim and not may_be_embedded:
        raise ValueError(EMBEDDED)
    check_numbers(mesh)


def check_numbers(mesh: Mesh) -> None:
    """Refuse single precision, and a mesh without cells."""
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    if not any(cells.size_global for cells in mesh.topology.index_maps(mesh.topology.dim)):
        raise ValueError("The mesh has no cells. Check how it was created.")


def check_cells(mesh: OrderedMesh) -> None:
    """Refuse flat cells and cells that overlap a neighbour."""
    geometry, corners = mesh.geometry, mesh.dim + 1
    with collective(mesh.comm):
        if not np.isfinite(geometry.x).all():
            raise ValueError("The mesh has coordinates that are not finite. Repair the mesh.")
        # A flat cell is left with a height of the size of the rounding in its coordinates.
        noise = 1e-13 * geometry.diameters + 2 * np.spacing(_reach(geometry, slice(None)))
        flat = np.abs(geometry.determinants) <= noise * geometry.diameters ** (mesh.dim - 1)
        # The facets of a needle are far smaller than its diameter suggests.
        suspects = np.flatnonzero(flat)
        areas = geometry.areas((corners * suspects[:, None] + range(corners)).ravel())
        largest = areas.reshape(-1, corners).max(axis=1)
        flat[suspects] = mesh.dim * geometry.volumes[suspects] <= noise[suspects] * largest
        if flat.any():
            raise ValueError(
                f"The cell at {geometry.near_cell(flat.argmax())} is degenerate: it has no "
                "volume. Repair the mesh or generate it again."
            )
        sides = np.sign(geometry.determinants)[:, None] * (-1) ** np.arange(corners)
        facets = geometry.cell_facets.ravel()
        faulty = (np.abs(np.bincount(facets, sides.ravel())) > 1) | (np.bincount(facets) > 2)
        if faulty.any():
            where = geometry.near_facet(geometry.facet_slots[faulty.argmax(), 0])
            raise ValueError(
                f"Cells overlap at the facet at {where}: one is inverted or listed twice. Repair "
                "the mesh or generate it again."
            )


def at_precision_limit(mesh: OrderedMesh, cells: np.ndarray) -> bool:
    """Whether rounding or underflow would spoil the children of one of the cells. Collective."""
    geometry = mesh.geometry
    heights = np.abs(geometry.determinants[cells]) / geometry.diameters[cells] ** (mesh.dim - 1)
    blurred = heights < 2**10 * np.spacing(_reach(geometry, cells))
    return anywhere(mesh.comm, blurred | (geometry.volumes[cells] < 1e-120))


def _reach(geometry: Geometry, cells: np.ndarray | slice) -> np.ndarray:
    """Roughly the largest coordinate in each cell."""
    x = np.abs(geometry.x[geometry.nodes[cells, 0]])
    return np.maximum(np.maximum(x[:, 0], x[:, 1]), x[:, 2]) + geometry.diameters[cells]
