"""The values of any function within the owned cells of its own mesh."""

import math
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from dolfinx_amfem.mesh.bend_host import shape_of

from .fields import own_rows


def values_in_cells(
    function: fem.Function, cells: np.ndarray, weights: np.ndarray, straight: bool = False
) -> np.ndarray:
    """The values (cells, points, *shape) in some owned cells. Collective.

    Args:
        function: The function. The parts of a mixed one are laid end to end, as UFL has them.
        cells: The cells.
        weights: Barycentric coordinates: (points, corners), or that for each cell.
        straight: Whether to pull the values back to the straight cells beneath curved ones.
    """
    element, mesh = function.ufl_element(), function.function_space.mesh
    shape = (len(cells), weights.shape[-2], *function.ufl_shape)
    if element.is_mixed:
        parts = [function.sub(i) for i in range(element.num_sub_elements)]
        values = [values_in_cells(part, cells, weights, straight) for part in parts]
        return np.concatenate([v.reshape(*shape[:2], math.prod(v.shape[2:])) for v in values], 2)
    if element.is_quadrature or element.basix_element.polyset_type.value:
        raise ValueError(
            f"The Function {function.name!r} is not one polynomial on each cell. Interpolate it "
            "into a DG space first."
        )
    if np.dtype(function.dtype).kind == "c":
        raise TypeError(f"The Function {function.name!r} is complex. Give real values.")
    rows, reference = own_rows(function, cells), element.basix_element
    if len(cells) == 0:
        return np.empty(shape)
    flat = _on_reference_cell(reference, rows.reshape(len(cells), reference.dim, -1), weights)
    if reference.map_type != basix.MapType.identity:
        bend = shape_of(mesh)
        flat = _pushed(reference, flat, np.ascontiguousarray(bend.straight.jacobians(cells)))
        if not straight and (bent := bend.is_bent[cells]).any():
            DF = bend.derivatives(cells[bent], weights[bent if weights.ndim == 3 else ...][..., 1:])
            DF = DF.reshape(-1, *DF.shape[2:])
            moved = _pushed(reference, flat[bent].reshape(len(DF), 1, -1), DF)
            flat[bent] = moved.reshape(-1, *flat.shape[1:])
    if element.is_symmetric and element.block_size > 1:  # it holds the lower triangle
        row, column = np.sort(np.indices(function.ufl_shape), axis=0)[::-1]
        flat = flat[..., row * (row + 1) // 2 + column]
    return flat.reshape(shape)


def _pushed(reference: Any, values: np.ndarray, J: np.ndarray) -> np.ndarray:
    return reference.push_forward(values, J, np.linalg.det(J), np.linalg.inv(J))


def _on_reference_cell(reference: Any, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    points = np.ascontiguousarray(weights[..., 1:], reference.dtype)
    table = reference.tabulate(0, points.reshape(-1, points.shape[-1]))[0]
    table = table.reshape(*weights.shape[:-1], *table.shape[1:])
    sums = "cib,qia->cqab" if weights.ndim == 2 else "cib,cqia->cqab"
    values = np.einsum(sums, rows.astype(float, copy=False), table, optimize=weights.ndim == 2)
    return np.ascontiguousarray(values).reshape(*values.shape[:2], -1)
