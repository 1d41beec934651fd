"""Write results for ParaView: each rank its own piece."""

import math
import os
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import CellType

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.compat import vtk_permutation
from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.fem.evaluation import values_in_cells
from dolfinx_amfem.fem.reference import nearest_nodes
from dolfinx_amfem.mesh.bend import lagrange_nodes
from dolfinx_amfem.mesh.bend_host import shape_of
from dolfinx_amfem.mesh.build import cell_name
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.geometry import corners_of_facets

from .values import Content, cell_values, content_of, is_content, sheets_of
from .vtk import LAGRANGE_CELLS, LINEAR_CELLS, Grid, collection_times, write_collection, write_grid

_CURVED = 4  # the degree that shows a curved cell: to 1e-5 of the radius, on an arc of 30°


def write(path: str | os.PathLike[str], result: Any) -> Path:
    """Write fields, indicators and tags for ParaView. Collective.

    Args:
        path: The file to open there, ending in ".pvd". The data goes in a folder beside it, and
            tagged facets get a second file, ending in "_facets.pvd". The potential and the flow
            within sheets get a third, ending in "_sheets.pvd".
        result: A result or a solution of any problem, a `Function`, a dict of them by name, or a
            `Domain`. All that an iterable such as `levels(...)` gives become time steps; the files
            are whole after each. Results of `evolve` stand at their times, and carry on a series
            in `path` that has all the results before them.

    Returns:
        The path, with the ending added if it had none.
    """
    path = Path(path) if Path(path).suffix else Path(path).with_suffix(".pvd")
    if path.suffix.lower() != ".pvd":
        raise ValueError(f"Results are written as a ParaView collection: end {path} in .pvd.")
    folder = path.with_name(f"{path.stem}_data")
    collections = {n: path.with_name(f"{path.stem}_{n}.pvd") for n in ("facets", "sheets")}
    collections["cells"] = path
    files: dict[str, list[Path]] = {name: [] for name in collections}
    times: list[float] = []
    for level in [result] if is_content(result) else result:
        content = content_of(level)
        comm, grids = comm_of(content.mesh), {"cells": cell_grid(content)}
        if content.domain is not None and content.domain.facet_tags is not None:
            grids["facets"] = _facets(content.domain)
        if sheets_of(content):
            grids["sheets"] = _sheets(content)
        if not times and hasattr(level, "time"):
            times = comm.bcast(_times_before(path, level) if comm.rank == 0 else None)
            files |= {n: [_file(folder, n, step) for step in range(len(times))] for n in grids}
        times.append(getattr(level, "time", len(times)))
        for name, grid in grids.items():
            files[name].append(_file(folder, name, len(times) - 1))
            write_grid(comm, files[name][-1], grid)
            with collective(comm):
                if comm.rank == 0:
                    write_collection(collections[name], files[name], times[-len(files[name]) :])
    if not times:
        raise ValueError("There is no level to write. A generator of levels can be used only once.")
    return path


def _file(folder: Path, name: str, step: int) -> Path:
    return folder / f"{name}_{step:04d}.pvtu"


def _times_before(path: Path, result: Any) -> list[float]:
    """The times of the series in `path` that a result in time carries on, if it does."""
    times = collection_times(path)[: result.index]
    return times if len(times) == result.index and all(t < result.time for t in times) else []


def cell_grid(content: Content) -> Grid:
    """Lagrange cells with points of their own, which hold discontinuous fields."""
    mesh, dim = content.mesh, content.mesh.topology.dim
    shape = shape_of(mesh)
    degrees = [function.ufl_element().embedded_superdegree for function in content.fields.values()]
    weights = _nodes(dim, degree := max([min(shape.degree, _CURVED), *degrees]))
    # VTK takes the volume of a left-handed cell for negative, so two of its corners are swapped.
    mirror = nearest_nodes(weights[:, [1, 0, *range(2, dim + 1)]], weights)
    simplices = shape.straight
    cells = np.arange(len(simplices.nodes))
    order = np.where(simplices.determinants[:, None] < 0, mirror, np.arange(len(weights)))
    on_points = {
        name: _in_space(values_in_cells(function, cells, weights)[cells[:, None], order])
        for name, function in content.fields.items()
    }
    return Grid(
        (LINEAR_CELLS if degree == 1 else LAGRANGE_CELLS)[dim],
        shape.through(cells, weights)[cells[:, None], order],
        on_points,
        cell_values(content),
        content.solution.numbers if content.solution is not None else {},
    )


def _nodes(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of the nodes of VTK's Lagrange cell."""
    weights = lagrange_nodes(dim, degree, basix.LagrangeVariant.equispaced)
    return weights[np.argsort(vtk_permutation(CellType[cell_name(dim)], len(weights)))]


def _in_space(values: np.ndarray) -> np.ndarray:
    """The components in a row. ParaView knows vectors and tensors only in three dimensions."""
    if values.shape[2:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0), (0, 0), *[(0, 1)] * (values.ndim - 2)])
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _sheets(content: Content) -> Grid:
    """Lagrange facets of the degree of their potential, which is up to two above the flux's."""
    dim = content.mesh.topology.dim - 1
    degree = content.fields["flux"].ufl_element().embedded_superdegree + 2
    x, potential, flow = content.solution.in_sheets(points=_nodes(dim, degree)[:, 1:])
    on_points = {"potential": _in_space(potential), "flow": _in_space(flow)}
    return Grid(LAGRANGE_CELLS[dim], x, on_points, {}, {})


def _facets(domain: Domain) -> Grid:
    mesh, tags = state_of(domain).mesh, state_of(domain).facet_tags
    slots = mesh.geometry.facet_slots[: mesh.facet_map.size_local, 0]
    slots = slots[tags.labels.ravel()[slots] > 0]
    on_cells = {"facet_tags": tags.shown().ravel()[slots]}
    if bend := state_of(domain).bend:
        cells, facets = np.divmod(slots, mesh.dim + 1)
        corners = np.eye(mesh.dim + 1)[corners_of_facets(mesh.dim)[facets]]
        x = bend.through(cells, _nodes(mesh.dim - 1, _CURVED) @ corners)
        return Grid(LAGRANGE_CELLS[mesh.dim - 1], x, {}, on_cells, {})
    return Grid(LINEAR_CELLS[mesh.dim - 1], mesh.geometry.facet_corners(slots), {}, on_cells, {})
