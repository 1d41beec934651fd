"""Pictures of the potential and the flow within sheets."""

from typing import Any, Unpack

import numpy as np

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.io.values import content_of, sheets_of

from .colours import Colours, Limits
from .figure import Target, picture
from .view import View, ViewOptions, small_triangles, stretch_for

_PIECES = {2: 6, 3: 2}  # along each edge of a facet


def sheets(
    result: Any,
    path: Target = None,
    *,
    name: str | None = "flow",
    width: float = 2.5,
    limits: Limits | None = None,
    log: bool | None = None,
    label: str = "",
    cmap: str = "viridis",
    ax: Any = None,
    **view: Unpack[ViewOptions],
) -> Any:
    """The sheets of a `MixedPoisson`: lines in 2D, and surfaces in 3D.

    Args:
        result: A result or a solution.
        path: The file to save the picture in.
        name: `"flow"` for the size of the flow along them, or `"potential"`. In 2D, None adds them
            in black to the picture that `ax` holds.
        width: That of the lines, in points.
        limits: The ends of the colour bar.
        log: Whether its scale is logarithmic.
        label: The text beside it.
        cmap: Its colours.
        ax: The axes to draw into.
        **view: The zoom and the frame. In 3D only `title` and `exaggeration` apply.
    """
    content, colours = content_of(result), Colours(limits, log, label, cmap)
    comm, dim = comm_of(content.mesh), content.mesh.topology.dim
    if not sheets_of(content):
        raise TypeError("plot.sheets takes a result or a solution of a MixedPoisson with sheets.")
    if name not in ("flow", "potential") and (name is not None or dim == 3):
        raise ValueError(f"name must be 'flow', 'potential' or in 2D None, not {name!r}.")
    if dim == 3 and (unused := view.keys() - {"title", "exaggeration"}):
        raise ValueError(f"In 3D plot.sheets shows the whole sheets, and takes no {min(unused)}.")
    ends = np.linspace(0, 1, _PIECES[2] + 1).repeat(2)[1:-1, None]
    points = ends if dim == 2 else small_triangles(_PIECES[3])[:, 1:]
    x, potential, flow = content.solution.in_sheets(points=points)
    values = np.linalg.norm(flow, axis=2) if name == "flow" else potential
    parts = comm.gather((x.reshape(-1, dim, 3)[..., :dim], values.reshape(-1, dim)))
    shown = View(content, **view) if dim == 2 else None
    title = f"{name} in the sheets" if name else "sheets"

    def draw(ax: Any) -> None:
        from matplotlib.collections import LineCollection

        pieces, values = map(np.concatenate, zip(*parts or (), strict=True))
        if name is None:
            is_empty = not ax.has_data()
            ax.add_collection(LineCollection(pieces, lw=width / 2, color="k"), autolim=False)
            if shown and is_empty:
                shown.frame(ax, title)
            return
        scale = colours.scale(values, is_magnitude=name == "flow")
        scale.add_bar(ax)
        style = {"array": values.mean(axis=1).clip(scale.norm.vmin), **scale.style}
        if shown:
            ax.add_collection(LineCollection(pieces, lw=width, capstyle="round", **style))
            shown.frame(ax, title)
        else:
            _in_space(ax, pieces, style, view.get("exaggeration"))
            ax.set_title(title if view.get("title") is None else view["title"], parse_math=False)

    return picture(comm, draw, ax, path)


def _in_space(ax: Any, triangles: np.ndarray, style: dict[str, Any], stretch: float | None) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    low, extent = triangles.min(axis=(0, 1)), np.ptp(triangles, axis=(0, 1))
    margins = 0.1 * extent.max() * (extent < 1e-9 * extent.max())  # a flat sheet has no depth
    extent = extent + 2 * margins
    stretch = stretch or max(stretch_for(extent[:2].max(), extent[2]), 1)
    ax.set_axis_off()
    space = ax.inset_axes([0, 0, 1, 1], projection="3d")
    space.add_collection3d(Poly3DCollection(triangles, antialiased=False, **style))
    for axis, start, size in zip("xyz", low - margins, extent, strict=True):
        space.set(**{f"{axis}lim": (start, start + size), f"{axis}label": axis})
    space.set_box_aspect(extent * [1, 1, stretch], zoom=0.9)
