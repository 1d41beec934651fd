"""Pictures with one colour for each cell."""

from typing import Any, Unpack

import numpy as np
from dolfinx import fem

from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.io.values import content_of

from .colours import Colours, Limits
from .facets import cell_labels
from .figure import Target, picture
from .view import View, ViewOptions


def mesh(source: Any, path: Target = None, *, ax: Any = None, **view: Unpack[ViewOptions]) -> Any:
    """The cells of a result, a solution, a `Function`, a `Domain` or a mesh, tinted by any tags."""
    content = content_of(source)
    shown = View(content, **view)
    cells = content.mesh.topology.index_map(content.mesh.topology.dim)
    tints = shown.of_cells(cell_labels(content))

    def draw(ax: Any) -> None:
        from matplotlib import colormaps
        from matplotlib.collections import PolyCollection

        colours = np.vstack([np.ones(4), colormaps["Pastel2"](np.arange(8))])[tints % 9]
        width = min(0.6, 15 / shown.shows(shown.polygons).sum() ** 0.5)
        ax.add_collection(
            PolyCollection(shown.polygons, facecolors=colours, edgecolors="0.15", lw=width)
        )
        shown.frame(ax, f"{cells.size_global:,} cells")

    return picture(shown.comm, draw, ax, path)


def indicators(
    result: Any,
    path: Target = None,
    *,
    limits: Limits | None = None,
    label: str = "",
    cmap: str = "magma",
    ax: Any = None,
    **view: Unpack[ViewOptions],
) -> Any:
    """Each cell's η on a log scale, from a result, an estimate or a DG0 `Function` of squares."""
    function = getattr(getattr(result, "estimate", result), "eta_squared", result)
    if not isinstance(function, fem.Function):
        raise TypeError(
            "Indicators come with what adapt returns or levels yields. Pass that, an estimate or "
            "a DG0 Function."
        )
    colours = Colours(limits, True, label, cmap)
    shown = View(content_of(result if hasattr(result, "estimate") else function), **view)
    squares = shown.of_cells(owned_values(function))

    def draw(ax: Any) -> None:
        from matplotlib.collections import PolyCollection

        is_shown = shown.shows(shown.polygons)
        values = np.sqrt(np.maximum(squares, 1e-8 * squares[is_shown].max() or 1e-8))
        scale = colours.scale(values[is_shown, None])
        ax.add_collection(
            PolyCollection(shown.polygons, array=values, antialiased=False, **scale.style)
        )
        scale.add_bar(ax)
        shown.frame(ax, "indicators")

    return picture(shown.comm, draw, ax, path)
