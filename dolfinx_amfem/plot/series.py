"""Values of a run against time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dolfinx_amfem.core.communicators import comm_of

from .figure import Target, picture


def over_time(
    results: Iterable[Any], values: Any, path: Target = None, *, ax: Any = None, log: bool = False
) -> Any:
    """Values against time, for the results of `evolve`. It keeps none of them.

    Args:
        results: What `evolve` returns, or a list of its results.
        values: A point, for the potential there; a function from a result to a number; or a dict
            of these by label.
        path: As for the other pictures.
        ax: Likewise.
        log: Whether the axis of time is logarithmic.
    """
    curves = dict(values) if isinstance(values, Mapping) else {"": values}
    rows, result = [], None
    for result in results:
        if not hasattr(result, "time"):
            raise TypeError(f"Expected the results of evolve, not {type(result).__name__}.")
        if log and result.time <= 0:
            raise ValueError(f"log=True cannot show t = {result.time:g}. Leave it out.")
        rows.append([result.time, *(_value(result, curve) for curve in curves.values())])
    if result is None:
        raise ValueError("There is no result to draw. What evolve returns can be used only once.")

    def draw(ax: Any) -> None:
        times, *columns = np.transpose(rows)
        lines = [ax.plot(times, column, "o-", ms=3)[0] for column in columns]
        for line, label in zip(lines, curves, strict=True):
            line.set_label(str(label).replace("$", r"\$"))
        ax.set(xlabel="time", xscale="log" if log else "linear")
        if not any(map(callable, curves.values())):
            ax.set(ylabel="potential")
        ax.grid(alpha=0.3)
        if isinstance(values, Mapping):
            ax.legend()

    return picture(comm_of(result.domain.mesh), draw, ax, path)


def _value(result: Any, curve: Any) -> float:
    if not callable(curve) and np.ndim(curve) != 1:
        raise TypeError(
            f"values must be one point, a function of a result or a dict of these, not {curve!r}."
        )
    value = np.asarray(curve(result) if callable(curve) else result.solution.potential_at([curve]))
    if value.size != 1:
        raise TypeError("A function in values must return one number. Give a dict for several.")
    return float(value.item())
