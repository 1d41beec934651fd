"""The `RawMesh` of a tensor grid."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt

from .raw import RawMesh
from .shapes import BOXES, row_by_row


def grid_boxes(nodes: np.ndarray) -> np.ndarray:
    """The corners of each block [i, j(, k)], from the index of each node [i, j(, k)]."""
    windows = np.lib.stride_tricks.sliding_window_view(nodes, (2,) * nodes.ndim)
    return windows.reshape(*windows.shape[: nodes.ndim], -1)[..., row_by_row(BOXES[nodes.ndim])]


def from_grid(
    axes: Sequence[npt.ArrayLike], active: npt.ArrayLike | None, fields: Mapping[str, npt.ArrayLike]
) -> RawMesh:
    """Check the arguments of `Domain.from_grid`."""
    if (dim := len(axes)) not in (2, 3):
        raise ValueError(f"Give two or three axes as separate arguments, not {dim}.")
    planes = [_planes(name, axis) for name, axis in zip("xyz", axes, strict=False)]
    counts = tuple(len(places) - 1 for places in planes)
    mask = np.ones(counts) if active is None else _by_block("active", active, counts)
    if mask.ndim != dim or not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("active must be True or False for each block, and True for at least one.")
    is_active = mask.astype(bool)
    rows = {name: _by_block(name, values, counts)[is_active] for name, values in fields.items()}
    raw = RawMesh(np.stack(np.meshgrid(*planes, indexing="ij"), axis=-1).reshape(-1, dim))
    nodes = np.arange(len(raw.points)).reshape(np.add(counts, 1))
    raw.add(BOXES[dim], grid_boxes(nodes)[is_active], fields=rows)
    for axis, places in enumerate(planes):
        for side, end in enumerate((0, -1) if places[0] < places[-1] else (-1, 0)):
            name, number = "xyz"[axis] + ("min", "max")[side], 2 * axis + side + 1
            faces = grid_boxes(np.moveaxis(nodes, axis, 0)[end])[
                np.moveaxis(is_active, axis, 0)[end]
            ]
            raw.add_group(name, number, BOXES[dim - 1], faces)
    return raw


def _planes(name: str, axis: npt.ArrayLike) -> np.ndarray:
    places = np.asarray(axis, float)
    if (
        places.ndim != 1
        or len(places) < 2
        or abs(np.sign(np.diff(places)).sum()) != len(places) - 1
    ):
        raise ValueError(
            f"The {name} axis must list the planes around the blocks, rising or falling. For n "
            "blocks of width h, give h * numpy.arange(n + 1)."
        )
    return places


def _by_block(name: str, given: npt.ArrayLike, counts: tuple[int, ...]) -> np.ndarray:
    values = np.ma.asarray(given)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, not of {values.dtype}.")
    if values.shape[: len(counts)] != counts or values.ndim > len(counts) + 2 or not values.size:
        is_reversed = values.shape == counts[::-1]
        raise ValueError(
            f"{name} has the shape {values.shape}, but the axes enclose {counts} blocks. Give a "
            "number, vector or matrix for each, with x as the first index"
            + (f": pass {name}.T." if is_reversed else ".")
        )
    return np.ma.filled(values.astype(float), np.nan)
