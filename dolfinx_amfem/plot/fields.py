"""Pictures of scalar, vector and tensor fields."""

from numbers import Integral
from typing import Any, Unpack

import numpy as np

from dolfinx_amfem.io.values import content_of, sheets_of

from .choice import Component, degree_of, first, named, only_flux, only_potential, sizes_of
from .colours import Colours, Limits, Scale
from .contours import Contours, check_contours, label_contours, levels_of
from .figure import Target, picture
from .streamlines import streamlines
from .view import View, ViewOptions

_ARROWS = 20  # along the longer side


def field(
    source: Any,
    name: str | None = None,
    path: Target = None,
    *,
    component: Component = None,
    contours: Contours = 0,
    contour_labels: bool = False,
    limits: Limits | None = None,
    log: bool | None = None,
    label: str = "",
    cmap: str = "viridis",
    ax: Any = None,
    **view: Unpack[ViewOptions],
) -> Any:
    """A scalar in colour; or the magnitude of a vector, with arrows, or of a tensor.

    Args:
        source: A result, a solution, a `Domain`, a `Function` or a dict of them by name.
        name: Which field; by default the first. The parts of a mixed `w` are `w_0`, `w_1`, ….
        path: The file to save the picture in.
        component: Show this entry of a vector or a tensor.
        contours: The values that get a line, or into how many equal steps lines divide the bar.
        contour_labels: Whether to write the value on each line that has room for it.
        limits: The ends of the colour bar.
        log: Whether its scale is logarithmic.
        label: The text beside it.
        cmap: Its colours.
        ax: The axes to draw into.
        **view: The cut, the zoom and the frame.
    """
    content, colours = content_of(source), Colours(limits, log, label, cmap)
    title, function, index = named(content, name, component)
    check_contours(contours)
    shown = View(content, **view)
    x, values = shown.shading(function)
    values = values[:, *index]

    def draw(ax: Any) -> None:
        sizes, has_peaks = sizes_of(values), degree_of(function) > 0
        scale = colours.scale(
            sizes.reshape(-1, 3), _areas(x) if has_peaks else None, values.ndim > 1
        )
        _shade(ax, shown, x, sizes, scale, contours, contour_labels, "w")
        if values.shape[1:] == (content.mesh.topology.dim,):
            _arrows(ax, shown, x, values, scale)
        shown.frame(ax, title)

    return picture(shown.comm, draw, ax, path)


def potential(result: Any, path: Target = None, *, contours: Contours = 12, **options: Any) -> Any:
    """The post-processed potential with contours; of other problems the first scalar field.

    It takes the options of `field`.
    """
    return field(only_potential(content_of(result)), path=path, contours=contours, **options)


def flux(result: Any, path: Target = None, **options: Any) -> Any:
    """The magnitude of the flux with arrows; of other problems the first vector field.

    It takes the options of `field`.
    """
    return field(only_flux(content_of(result)), path=path, **options)


def flow_net(
    result: Any,
    path: Target = None,
    *,
    tubes: int = 10,
    contours: Contours = 12,
    contour_labels: bool = False,
    limits: Limits | None = None,
    log: bool = False,
    label: str = "",
    cmap: str = "coolwarm",
    ax: Any = None,
    **view: Unpack[ViewOptions],
) -> Any:
    """In 2D, streamlines that divide the flow into so many equal `tubes`, over the potential.

    The other options are those of `field`.
    """
    content, colours = content_of(result), Colours(limits, log, label, cmap)
    if content.mesh.topology.dim != 2:
        raise ValueError("A flow net is for 2D. In 3D use plot.flux, or ParaView's stream tracer.")
    if any(callable(T := sheet.transmissivity) or T for sheet in sheets_of(content).values()):
        raise ValueError(
            "A flow net cannot show the flow along sheets with a transmissivity. Use "
            "plot.potential and plot.sheets."
        )
    if not (isinstance(tubes, Integral) and tubes >= 0):
        raise ValueError(f"tubes must be a whole number from 0 up, not {tubes!r}.")
    check_contours(contours)
    (sigma,), shown = only_flux(content).fields.values(), View(content, **view)
    scalars = only_potential(content).fields if first(content, "potential", ()) else {}
    weights = shown.weights(degree_of(sigma))
    x, joints = shown.positions(weights), shown.joints(weights)
    straight = shown.straight_positions(weights)  # flows through sides are the same there
    # Two Gauss points give the mean on each side.
    start, stop = (np.roll(weights.reshape(-1, 3, 3), -k, axis=1).reshape(-1, 3) for k in (1, 2))
    places = [(start + stop + sign * (stop - start) / 3**0.5) / 2 for sign in (-1, 1)]
    fluxes = [shown.straight_values(sigma, place) for place in places]
    if shown.is_axisymmetric:  # a side stands for a ring, whose area grows with r
        fluxes = [
            f * shown.positions(place)[:, :1] for f, place in zip(fluxes, places, strict=True)
        ]
    means = np.mean(fluxes, axis=0)
    heads = [shown.shading(scalar) for scalar in scalars.values()]

    def draw(ax: Any) -> None:
        from matplotlib.collections import LineCollection

        for points, values in heads:
            scale = colours.scale(values.reshape(-1, 3), _areas(points))
            _shade(ax, shown, points, values, scale, contours, contour_labels, "0.25")
        corners, fluxes, drawn = (array.reshape(-1, 3, 2) for array in (straight, means, x))
        lines = streamlines(joints.reshape(-1, 3), corners, fluxes, drawn, tubes) if tubes else []
        ax.add_collection(LineCollection(lines, color="navy", lw=1, label="streamlines"))
        shown.frame(ax, "flow net")

    return picture(shown.comm, draw, ax, path)


def _areas(x: np.ndarray) -> np.ndarray:
    corners = x.reshape(-1, 3, 2)
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _shade(
    ax: Any,
    view: View,
    x: np.ndarray,
    values: np.ndarray,
    scale: Scale,
    contours: Contours,
    are_labelled: bool,
    line_colour: str,
) -> None:
    """Draw the colours, their bar and the contours."""
    triangles = np.arange(len(x)).reshape(-1, 3)
    within = values.clip(scale.norm.vmin, scale.norm.vmax)  # a log scale has no colour for zero
    ax.tripcolor(
        *x.T, within, triangles=triangles, shading="gouraud", rasterized=True, **scale.style
    )
    scale.add_bar(ax)
    if len(levels := levels_of(contours, scale, values)):
        style = {"colors": line_colour, "linewidths": 0.6, "linestyles": "solid"}
        lines = ax.tricontour(*x.T, triangles, values, levels=levels, **style)
        if are_labelled:
            label_contours(ax, view, lines)


def _arrows(ax: Any, view: View, x: np.ndarray, values: np.ndarray, scale: Scale) -> None:
    """An arrow near the middle of each square of a grid, as the picture is stretched."""
    centres = x.reshape(-1, 3, 2).mean(axis=1)
    place = view.on_page(centres) * _ARROWS
    nearest = np.argsort(np.linalg.norm(place % 1 - 0.5, axis=1))
    nearest = nearest[view.shows(centres[nearest, None])]
    squares = place[nearest].astype(int) @ [1, _ARROWS + 1]
    chosen = nearest[np.unique(squares, return_index=True)[1]]
    vectors = values.reshape(len(centres), 3, -1)[chosen].mean(axis=1)
    drawn = vectors.copy()
    drawn[:, view.axes[1]] *= view.stretch
    lengths = np.sqrt(scale.shares(sizes_of(vectors))) * view.size / _ARROWS / 1.2
    lengths /= np.maximum(sizes_of(drawn), 1e-300)
    arrows = vectors[:, view.axes] * lengths[:, None]
    style = {"color": "w", "pivot": "mid", "angles": "xy", "scale_units": "xy", "scale": 1}
    style |= {"edgecolor": "0.2", "linewidth": 0.25}  # so that they show on light colours too
    ax.quiver(*centres[chosen].T, *arrows.T, width=0.004, minlength=0, **style)
