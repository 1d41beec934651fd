"""Lines of equal value, and their labels."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .colours import Scale
from .view import View

type Contours = int | Sequence[float]

_APART = 0.07  # the least room around a label, as a share of the picture's longer side


def check_contours(contours: Any) -> None:
    """Refuse what is neither a number of steps nor a list of values."""
    levels = np.asarray(contours)
    is_list = levels.ndim == 1 and levels.dtype.kind in "iuf" and np.isfinite(levels).all()
    if not (is_list or (isinstance(contours, Integral) and int(contours) >= 0)):
        raise ValueError(
            f"contours must be a whole number from 0 up, or a list of values, not {contours!r}."
        )


def levels_of(contours: Contours, scale: Scale, values: np.ndarray) -> np.ndarray:
    """The values that get a line: those given, or those that divide the bar into equal steps."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():  # lines would show rounding
        return np.empty(0)
    if isinstance(contours, Sequence | np.ndarray):
        return np.unique(contours)
    return np.asarray(scale.norm.inverse(np.arange(1, contours) / max(contours, 1)))


def label_contours(ax: Any, view: View, lines: Any) -> None:
    """Write each value where its line is farthest from the frame and from the other labels.

    Matplotlib's `clabel` needs long lines, and these are cut at the side of each triangle.
    """
    taken = np.empty((0, 2))
    for text, path in zip(_texts(lines.levels), lines.get_paths(), strict=True):
        points = path.vertices[path.codes != path.CLOSEPOLY] if len(path) else path.vertices
        places = view.on_page(points)
        room = np.minimum(places, view.on_page(view.window[1]) - places).min(axis=1) * 2
        apart = np.linalg.norm(places[:, None] - taken, axis=2).min(axis=1, initial=np.inf)
        if (room := np.minimum(room, apart)).max(initial=0) > _APART:
            taken = np.vstack([taken, places[room.argmax()]])
            box = {"boxstyle": "round,pad=0.12", "color": "w", "alpha": 0.8, "lw": 0}
            ax.text(*points[room.argmax()], text, size=7, ha="center", va="center", bbox=box)


def _texts(levels: np.ndarray) -> list[str]:
    """Each value to a twentieth of the step to its nearest neighbour, or better."""
    steps = np.diff(levels, prepend=-np.inf, append=np.inf)
    steps = np.minimum(steps[1:], steps[:-1]) if len(levels) > 1 else np.abs(levels) / 100 + 1e-300
    digits = np.ceil(-np.log10(steps / 20)).astype(int).tolist()
    return [f"{round(float(x), n) + 0.0:.10g}" for x, n in zip(levels, digits, strict=True)]
