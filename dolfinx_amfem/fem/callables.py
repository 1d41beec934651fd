"""Evaluate a user's function of x, whether it is written with NumPy or with UFL."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.core.pointwise import CURE, check_pointwise, reads_points

from .expressions import Expression, Field, as_expression

type Evaluator = Callable[[np.ndarray], np.ndarray]
"""From points (n, 3) to values (n, *shape)."""

_POINTS_AT_ONCE = 2**16
_WORTH_A_WARNING = 2**15
_PROBES = 7  # more than a value has rows, so that no shape is ambiguous


def evaluate_callable(
    name: str,
    function: Any,
    shapes: tuple[tuple[int, ...], ...],
    comm: MPI.Intracomm,
    dim: int,
    size: tuple[int, int],
    positions: Callable[[slice], np.ndarray],
    sample: Callable[[Field], np.ndarray],
    is_bent: bool,
    is_checked: bool,
) -> np.ndarray:
    """The values (*size, *shape) at the points that `positions` gives, part by part. Collective.

    Args:
        name: What messages call the function.
        function: A function of x, or a UFL expression.
        shapes: The shapes that its values may have.
        comm: The communicator.
        dim: The dimension of the domain.
        size: The number of entities, and of points in each.
        positions: From a slice of the entities to their points.
        sample: From a field in the expression to its values at all points.
        is_bent: Whether the points lie in curved cells.
        is_checked: Whether to refuse a function whose value depends on the other points.
    """
    # All ranks try the same points, so that all take the function for NumPy, or all for UFL.
    probe = np.concatenate(comm.allgather(positions(slice(1)).reshape(-1, 3)[:_PROBES]))
    if len(probe) == 0:
        return np.empty(size)
    with collective(comm):
        reading, shape = _read(name, function, shapes, dim, np.resize(probe, (_PROBES, 3)))
    if isinstance(reading, ufl.core.expr.Expr):
        reading = Expression(comm, dim, reading, sample, is_bent)
    values = np.empty((*size, *shape))
    step = max(_POINTS_AT_ONCE // size[1], 1)
    with collective(comm):
        for start in range(0, size[0], step):
            part = slice(start, start + step)
            points = positions(part).reshape(-1, 3)
            if isinstance(reading, Expression):
                found = reading(points, part)
            else:
                found = reading(points)
                if is_checked:
                    check_pointwise(name, reading, points, found)
            values[part] = found.reshape(values[part].shape)
    return values


def _read(
    name: str, function: Any, shapes: tuple[tuple[int, ...], ...], dim: int, probe: np.ndarray
) -> tuple[Any, tuple[int, ...]]:
    """An evaluator or a UFL expression for the function, and the shape of its values.

    NumPy goes first because it compiles nothing. It is offered `dim` rows before the three of
    `Function.interpolate`, so that a product over x means what it does in UFL.
    """
    failure: Exception | None = None
    as_numpy = ""
    for rows in () if isinstance(function, ufl.core.expr.Expr) else sorted({dim, 3}):
        evaluate = _with_numpy(name, function, rows, shapes)
        try:
            return evaluate, evaluate(probe).shape[1:]
        except Exception as error:
            failure, as_numpy = error, f" With NumPy: {error}."
    try:
        expression = as_expression(function, dim)
        if expression.ufl_shape not in shapes:
            raise ValueError(f"its values have shape {expression.ufl_shape}")
    except Exception as error:
        allowed = " or ".join(f"of shape {shape}" if shape else "scalar" for shape in shapes)
        raise ValueError(
            f"{name} cannot be evaluated. It must be a function of x, written with NumPy or with "
            f"UFL, whose values are real and {allowed}.{as_numpy} With UFL: {error}."
        ) from (failure or error)
    return expression, expression.ufl_shape


def _with_numpy(
    name: str, function: Any, rows: int, shapes: tuple[tuple[int, ...], ...]
) -> Evaluator:
    def evaluate(points: np.ndarray) -> np.ndarray:
        count = max(len(points), _PROBES)
        x = (points if count == len(points) else np.resize(points, (count, 3))).T[:rows]
        values = _stack(returned := function(x.copy()), count)
        if _is_one_value(returned, count) and reads_points(function, x.shape):
            values = _one_by_one(name, function, x).reshape(values.shape)
        for shape in shapes:
            if values.shape[:-1] in (shape, (math.prod(shape),)):
                return np.moveaxis(values.reshape(*shape, count), -1, 0)[: len(points)]
        raise ValueError(f"its values have shape {values.shape[:-1]}")

    return evaluate


def is_written_for_one_point(function: Any, dim: int, point: np.ndarray) -> bool:
    """Whether `function` gives one value for many copies of `point`, in `dim` dimensions."""
    for rows in sorted({dim, 3}):
        with suppress(Exception), np.errstate(all="ignore"):
            return _is_one_value(function(np.tile(point[:rows, None], _PROBES)), _PROBES)
    return False


def _is_one_value(returned: Any, count: int) -> bool:
    if isinstance(returned, list | tuple) and len(returned) != count:
        return all(_is_one_value(entry, count) for entry in returned)
    return np.shape(returned)[-1:] != (count,)


def _one_by_one(name: str, function: Any, x: np.ndarray) -> np.ndarray:
    """The values of a function that is written for one point, as `numpy.sum(x**2)` is."""
    if x.shape[1] > _WORTH_A_WARNING:
        message = (
            f"{name} gives one value for many points, so it is called for each, which is slow."
        )
        warnings.warn(f"{message} {CURE}", RuntimeWarning, stacklevel=1)
    return (
        np.array([function(point) for point in x.T[..., None].copy()], float)
        .reshape(x.shape[1], -1)
        .T
    )


def _stack(values: Any, count: int) -> np.ndarray:
    """Nested lists of numbers and arrays as one array, with the points on the last axis."""
    if isinstance(values, list | tuple) and len(values) != count:
        return np.array([_stack(entry, count) for entry in values])
    if isinstance(values, ufl.core.expr.Expr) or np.asarray(values).dtype.kind not in "biuf":
        raise ValueError("it does not return real numbers")
    values = np.asarray(values, float)
    return values if values.shape[-1:] == (count,) else np.repeat(values[..., None], count, -1)
