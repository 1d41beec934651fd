"""Between DOLFINx functions and arrays with a row of coefficients for each ordered cell."""

from functools import cache
from itertools import permutations
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ._reference import barycentric
from .domain import Domain


def as_function(domain: Domain, element: Any, rows: np.ndarray, name: str) -> fem.Function:
    """The function on `domain.mesh` that has these coefficients on the owned cells. Collective."""
    space, owned = domain._space(element), domain._state.mesh.num_owned
    rows = rows[:owned].reshape(owned, element.dim)
    if host := domain._state.host:
        rows = _relabel(element, rows, np.argsort(host.corners, axis=1))
        _transform(space, space.element.Tt_inv_apply, rows)
    function = fem.Function(space, name=name)
    function.x.array[space.dofmap.list[:owned]] = rows
    function.x.scatter_forward()
    return function


def as_rows(domain: Domain, function: fem.Function) -> np.ndarray:
    """The coefficients of a function without blocks on the owned and ghost cells. Collective."""
    space, mesh = function.function_space, domain._state.mesh
    rows = function.x.array[space.dofmap.list[: mesh.num_owned]]
    if host := domain._state.host:
        _transform(space, space.element.Tt_apply, rows)
        rows = _relabel(function.ufl_element(), rows, host.corners)
    return mesh.with_ghosts(rows)


def _transform(space: fem.FunctionSpace, transformation: Any, rows: np.ndarray) -> None:
    if space.element.needs_dof_transformations:
        space.mesh.topology.create_entity_permutations()
        orientations = space.mesh.topology.get_cell_permutation_info()[: len(rows)]
        if len(rows):  # DOLFINx divides by the number of cells
            transformation(rows.reshape(-1), orientations, 1)


def _relabel(element: Any, rows: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The coefficients of the same polynomials once corner i is the former `corners[:, i]`."""
    if element.dim == 1:
        return rows
    count = corners.shape[1]
    digits = count ** np.arange(count)
    codes, result = corners @ digits, np.empty_like(rows)
    for order in permutations(range(count)):
        if (chosen := np.flatnonzero(codes == digits @ order)).size:
            result[chosen] = rows[chosen] @ _relabelling(element, order)
    return result


@cache
def _relabelling(element: Any, order: tuple[int, ...]) -> np.ndarray:
    reference = element.basix_element
    vertices = basix.geometry(reference.cell_type)[list(order)]
    values = reference.tabulate(0, barycentric(reference.points) @ vertices)[0]
    jacobian = (vertices[1:] - vertices[0]).T
    if reference.map_type == basix.MapType.contravariantPiola:
        values = np.linalg.det(jacobian) * values @ np.linalg.inv(jacobian).T
    matrix = values.transpose(1, 2, 0).reshape(reference.dim, -1) @ reference.interpolation_matrix.T
    # Exact zeros keep the flux through one facet free of the rounding in the others.
    return np.where(np.abs(matrix) < 1e-12, 0.0, matrix)
