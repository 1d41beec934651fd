"""The potential and the flow within the sheets, at points of their facets."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, global_indices
from dolfinx_amfem.fem.lattices import integer_points
from dolfinx_amfem.fem.reference import basis, element
from dolfinx_amfem.mesh.tags import Tag

from .energy import Energy
from .estimators.conforming import Potentials
from .layers import flow_element, true_frames
from .load import Discrete
from .system import System


class SheetValues(NamedTuple):
    """Values at some points of each facet of the sheets. Each facet is on one rank.

    Attributes:
        x: The positions, as (facets, points, 3).
        potential: p, as (facets, points).
        flow: q, the flow along the sheet for a unit of its width, as (facets, points, dim).
    """

    x: np.ndarray
    potential: np.ndarray
    flow: np.ndarray


def sheet_values(
    system: System, solution: Discrete, tag: Tag | None, points: np.ndarray | None
) -> SheetValues:
    """Those of a solution; see `Solution.in_sheets`. p is that of the bound. Collective."""
    mesh, layers, degree = system.mesh, system.layers, system.elements.order + 1
    if layers is None:
        raise ValueError("The problem has no sheets. Give them as MixedPoisson(sheets={...}).")
    is_taken = np.ones(layers.count, bool)
    if tag is not None:
        is_taken = system.state.facet_tags.select(tag).ravel()[layers.owned]
        if not anywhere(mesh.comm, is_taken):
            raise ValueError(f"The tag {tag!r} has no sheet. Give one of the keys of sheets.")
    if points is None:
        points = integer_points(mesh.dim - 1, degree)[0] / degree
    if points.ndim != 2 or points.shape[1] != mesh.dim - 1:
        raise ValueError(f"points needs a row of {mesh.dim - 1} reference coordinate(s) for each.")
    with ExitStack() as stack:
        t = Potentials(stack, system, Energy(system), False).fit(solution).t
    assert t is not None
    table = basis(element("Lagrange", mesh.dim - 1, degree), points)
    potential = t[:, table.shape[1] : 2 * table.shape[1]] @ table.T + solution.load.datum

    flow = np.zeros((layers.count, len(points), mesh.dim))
    if solution.along is not None:
        edges, areas = true_frames(system.pullback, mesh, layers.owned, points)
        values = flow_element(system.elements).tabulate(0, points)[0]
        pushed = (edges @ np.tensordot(solution.along, values, (1, 1))[..., None])[..., 0]
        np.divide(pushed, areas[..., None], out=flow, where=areas[..., None] > 0)
    # Each of a facet's two slots has half the flow. That of the lower cell speaks for both.
    halves, cells = mesh.directory(mesh.facet_vertices(layers.owned)), global_indices(mesh.cell_map)
    flow = halves.reduce(flow, np.add)
    is_taken &= halves.reduce(cells[layers.cells], np.minimum) == cells[layers.cells]
    x = system.pullback.positions(layers.owned[is_taken], points)
    return SheetValues(x, potential[is_taken], flow[is_taken])
