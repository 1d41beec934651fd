"""The kinds of data that a problem takes, and their values at points of a mesh."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from numbers import Integral
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.mesh.domain import Domain, state_of

from .callables import evaluate_callable, is_written_for_one_point
from .expressions import Field, as_expression, smooth_degree
from .polynomials import Polynomials
from .reference import barycentric, has_piola_map, on_facet

type Datum = npt.ArrayLike | Callable[[Any], Any] | fem.Constant | fem.Function
type Data = Datum | Mapping[Any, Datum]
type Shapes = tuple[tuple[int, ...], ...]


def frozen(name: str, data: Data) -> Any:
    """A checked copy of the data that later changes to the user's arrays and dicts do not reach."""
    if not isinstance(data, Mapping):
        return _frozen_datum(name, data)
    for tag in data:
        if tag is not ... and not isinstance(tag, str | Integral):
            raise TypeError(f"The keys of {name} must be tag numbers or names, not {tag!r}.")
    return MappingProxyType({tag: _frozen_datum(f"{name}[{tag!r}]", data[tag]) for tag in data})


def _frozen_datum(name: str, datum: Any) -> Any:
    if callable(datum):  # UFL expressions, Constants and Functions are callable too
        return datum
    try:
        value = np.array(datum)
    except ValueError:
        value = np.array(None)
    if value.dtype.kind not in "iuf" or value.ndim > 2:
        raise TypeError(
            f"{name} must be a real number or matrix, a function of x, a Constant, a Function, or "
            f"a dict of these by tag; not {datum!r}."
        )
    if not np.isfinite(value).all():
        raise ValueError(f"{name} is not finite. Give finite values.")
    value = value.astype(float)
    value.flags.writeable = False
    return value if value.ndim else float(value)


def pieces(name: str, data: Any) -> list[tuple[Any, str, Any]]:
    """The tag, the label for messages and the datum of each piece. The tag `...` is the rest."""
    if isinstance(data, Mapping):
        return [(tag, f"{name}[{'...' if tag is ... else repr(tag)}]", data[tag]) for tag in data]
    return [] if data is None else [(..., name, data)]


def is_cellwise_constant(data: Any) -> bool:
    """Whether the kind of the data makes it constant on each cell."""
    return all(not callable(datum) or _is_flat(datum) for _, _, datum in pieces("", data))


def _is_flat(datum: Any) -> bool:
    return (
        isinstance(datum, ufl.core.expr.Expr)
        and not extract_type(datum, ufl.classes.GeometricQuantity)
        and all(f.ufl_element().embedded_superdegree == 0 for f in extract_coefficients(datum))
    )


def known_degree(datum: Any, dim: int) -> float:
    """That of `smooth_degree`: NaN unless the datum is known to need no search."""
    if isinstance(datum, fem.Function):
        return datum.ufl_element().embedded_superdegree
    if not callable(datum):
        return 0
    try:
        expression = as_expression(datum, dim)
    except Exception:  # it is written with NumPy
        return math.nan
    return smooth_degree(expression)


def search_effort(datum: Any, comm: MPI.Intracomm, dim: int, points: np.ndarray) -> float:
    """The share of a dense search that a datum is worth: small if it is slow. Collective.

    Args:
        datum: The datum.
        comm: The communicator.
        dim: The dimension.
        points: A few points at which it is defined, on any of the ranks.
    """
    if not isinstance(datum, ufl.core.expr.Expr):
        points = np.concatenate(comm.allgather(points))
        if len(points) and is_written_for_one_point(datum, dim, points[0]):
            return 0.003
    return 1.0


def sample(
    name: str,
    datum: Any,
    shapes: Shapes,
    domain: Domain,
    cells: np.ndarray,
    points: np.ndarray,
    facets: np.ndarray | None = None,
    *,
    strict: bool = True,
) -> np.ndarray:
    """The finite values of a datum: (cells, points, *shape). Collective.

    On a bent domain they are the true values at the true places, F(x).

    Args:
        name: What messages call the datum.
        datum: The datum.
        shapes: The shapes that a value may have.
        domain: The domain.
        cells: Local cells, ghosts allowed.
        points: Points of the reference cell, or with `facets` of the reference facet.
        facets: A local facet for each cell.
        strict: Whether to check the values; if not, even NaN passes without a warning.
    """
    mesh, bend = state_of(domain).mesh, state_of(domain).bend
    if facets is None:
        variants, variant = [points], np.zeros(len(cells), np.int8)
    else:
        variants, variant = [on_facet(points, facet) for facet in range(mesh.dim + 1)], facets

    def reference(part: slice) -> np.ndarray:
        return points if facets is None else np.array(variants)[variant[part]]

    def positions(part: slice) -> np.ndarray:
        if bend:
            return bend.positions(cells[part], reference(part))
        corners = mesh.geometry.corners(cells[part])
        if facets is not None:
            weights = np.array([barycentric(where) for where in variants])[variant[part]]
            return corners[:, :1] + weights @ (corners - corners[:, :1])
        # One product, which leaves each coordinate contiguous as NumPy functions want it.
        corners[:, 1:] -= corners[:, :1]
        x = corners.transpose(2, 0, 1).reshape(-1, mesh.dim + 1) @ np.vstack(
            [np.ones(len(points)), points.T]
        )
        return x.reshape(3, len(corners), len(points)).transpose(1, 2, 0)

    def of_field(field: Field) -> np.ndarray:
        if isinstance(field, int):
            assert bend is not None
            return bend.displacements(cells, reference(slice(None)), field)
        if facets is None:
            return field.evaluate(domain, cells, points)
        values = np.empty((len(cells), len(points), field.rows.shape[2]))
        for i, where in enumerate(variants):
            values[variant == i] = field.evaluate(domain, cells[variant == i], where)
        return values

    size = (len(cells), len(points))
    if isinstance(datum, fem.Function):
        _check_value(name, datum.ufl_shape, datum.dtype, shapes)
    if isinstance(datum, fem.Function) and not (bend and has_piola_map(datum.ufl_element())):
        values = of_field(Polynomials.of(datum)).reshape(*size, *datum.ufl_shape)
    elif callable(datum) and not isinstance(datum, fem.Constant):
        with nullcontext() if strict else np.errstate(all="ignore"):
            values = evaluate_callable(
                name,
                datum,
                shapes,
                mesh.comm,
                mesh.dim,
                size,
                positions,
                of_field,
                bool(bend),
                strict,
            )
    else:
        value = np.asarray(getattr(datum, "value", datum))
        _check_value(name, value.shape, value.dtype, shapes)
        values = np.broadcast_to(value, (*size, *value.shape))
        if not callable(datum):
            return values
    with collective(mesh.comm):
        if strict and not np.isfinite(values).all():
            where = mesh.geometry.near_cell(cells[np.argwhere(~np.isfinite(values))[0, 0]])
            raise ValueError(f"{name} is not finite in the cell at {where}. Give finite values.")
    return values


def _check_value(name: str, shape: tuple[int, ...], dtype: Any, shapes: Shapes) -> None:
    if np.dtype(dtype).kind == "c":
        raise TypeError(f"{name} is complex. Give real values.")
    if tuple(shape) not in shapes:
        allowed = " or ".join(f"of shape {option}" if option else "scalar" for option in shapes)
        raise ValueError(f"{name} has values of shape {shape}. On this mesh it must be {allowed}.")
