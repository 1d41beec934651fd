"""Pictures of scalar, vector and tensor fields."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.parallel import sum_over_ranks
from dolfinx_amfem.fem.evaluation import values_in_cells
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.io.values import Content, content_of
from dolfinx_amfem.mesh.bend_host import shape_of

from .figure import Target, colour_bar, picture
from .section import Cut
from .streamlines import streamlines
from .view import View

_ARROWS = 20  # along the longer side


def field(
    source: Any,
    name: str | None = None,
    path: Target = None,
    *,
    component: int | tuple[int, ...] | None = None,
    contours: int = 0,
    ax: Any = None,
    cut: Cut | None = None,
    exaggeration: float | None = None,
) -> Any:
    """A scalar in colour; or the magnitude of a vector, with arrows, or of a tensor.

    Args:
        source: A result, a solution, a `Function` or a dict of them by name.
        name: Which field; by default the first. The parts of a mixed `w` are `w_0`, `w_1`, ….
        path: The file to save the picture in.
        component: Show this entry of a vector or a tensor.
        contours: Into how many equal steps lines divide the range of the colours.
        ax: The axes to draw into.
        cut: In 3D the plane to show, such as `("x", 0.5)`.
        exaggeration: The factor by which to stretch the vertical axis.
    """
    content = content_of(source)
    name = next(iter(content.fields), None) if name is None else name
    if name not in content.fields:
        raise ValueError(
            f"There is no field {name!r}. The fields are {list(content.fields)}; a file to save "
            "to is given as path."
        )
    _check_count("contours", contours)
    function, view = content.fields[name], View(content.mesh, cut, exaggeration)
    x, values = view.shading(function)
    if component is not None:
        index: Any = component if isinstance(component, tuple) else (component,)
        if index not in list(np.ndindex(function.ufl_shape)):
            raise ValueError(
                f"{name!r} has values of shape {function.ufl_shape}, and no component {component}."
            )
        name, values = f"{name}{list(index)}", values[:, *index]

    def draw(ax: Any) -> None:
        if not np.isfinite(values).all():
            raise ValueError(f"The field {name!r} is not finite, so it cannot be drawn.")
        sizes, scale = values, {}
        if values.ndim > 1:
            sizes = np.linalg.norm(values.reshape(len(x), -1), axis=1)
            scale = {"vmin": 0.0, "vmax": _top(x, sizes)}
        image = _shade(ax, x, sizes, **scale)
        _contours(ax, x, sizes, image.get_clim(), contours, colors="w", linewidths=0.6)
        if values.shape[1:] == (content.mesh.topology.dim,):
            _arrows(ax, view, x, values, scale["vmax"])
        view.frame(ax, name)

    return picture(view.comm, draw, ax, path)


def potential(
    result: Any,
    path: Target = None,
    *,
    contours: int = 12,
    ax: Any = None,
    cut: Cut | None = None,
    exaggeration: float | None = None,
) -> Any:
    """The post-processed potential with contours; of other problems the first scalar field."""
    shown = _potential(content_of(result))
    return field(shown, path=path, contours=contours, ax=ax, cut=cut, exaggeration=exaggeration)


def flux(
    result: Any,
    path: Target = None,
    *,
    ax: Any = None,
    cut: Cut | None = None,
    exaggeration: float | None = None,
) -> Any:
    """The magnitude of the flux σ_h with arrows; of other problems the first vector field."""
    return field(_flux(content_of(result)), path=path, ax=ax, cut=cut, exaggeration=exaggeration)


def flow_net(
    result: Any,
    path: Target = None,
    *,
    tubes: int = 10,
    contours: int = 12,
    ax: Any = None,
    exaggeration: float | None = None,
) -> Any:
    """In 2D, streamlines that divide the flow into so many equal `tubes`, over the potential."""
    content = content_of(result)
    if content.mesh.topology.dim != 2:
        raise ValueError("A flow net is for 2D. In 3D use plot.flux, or ParaView's stream tracer.")
    _check_count("tubes", tubes)
    _check_count("contours", contours)
    (sigma,), view = _flux(content).values(), View(content.mesh, None, exaggeration)
    scalars = [*_potential(content).values()] if _first(content, "potential", ()) else []
    weights = view.weights(_degree(sigma))
    x, joints = view.positions(weights), view.joints(weights)
    straight = view.straight_positions(weights)  # flows through sides are the same there
    # Two Gauss points give the mean on each side.
    start, stop = (np.roll(weights.reshape(-1, 3, 3), -k, axis=1).reshape(-1, 3) for k in (1, 2))
    places = [(start + stop + sign * (stop - start) / 3**0.5) / 2 for sign in (-1, 1)]
    means = np.mean([view.straight_values(sigma, place) for place in places], axis=0)
    heads = [view.shading(scalar) for scalar in scalars]

    def draw(ax: Any) -> None:
        from matplotlib.collections import LineCollection

        for head in heads:
            image = _shade(ax, *head, cmap="coolwarm")
            _contours(ax, *head, image.get_clim(), contours, colors="0.25", linewidths=0.6)
        corners, fluxes, drawn = (array.reshape(-1, 3, 2) for array in (straight, means, x))
        lines = streamlines(joints.reshape(-1, 3), corners, fluxes, drawn, tubes) if tubes else []
        ax.add_collection(LineCollection(lines, color="navy", lw=1, label="streamlines"))
        view.frame(ax, "flow net")

    return picture(view.comm, draw, ax, path)


def _degree(function: fem.Function) -> int:
    return function.ufl_element().embedded_superdegree


def _check_count(name: str, count: int) -> None:
    if not (isinstance(count, Integral) and count >= 0):
        raise ValueError(f"{name} must be a whole number from 0 up, not {count!r}.")


def _first(content: Content, name: str, shape: tuple[int, ...]) -> dict[str, fem.Function]:
    """The field of a name, or else the first of a shape, if there is any."""
    names = [name for name, function in content.fields.items() if function.ufl_shape == shape]
    return {name: content.fields[name] for name in ([name] if name in names else names[:1])}


def _potential(content: Content) -> dict[str, fem.Function]:
    if hasattr(content.solution, "postprocessed_potential"):
        return {"potential": _joined(content.solution.postprocessed_potential())}
    if found := _first(content, "potential", ()):
        return found
    raise ValueError(f"None of the fields {list(content.fields)} is a scalar. Use plot.field.")


def _joined(broken: fem.Function) -> fem.Function:
    """The mean of the cells' values at each node, so that contours do not break. Collective."""
    space = fem.functionspace(broken.function_space.mesh, ("Lagrange", _degree(broken)))
    cells, joined = np.arange(len(shape_of(space.mesh).roots)), fem.Function(space)
    values = values_in_cells(broken, cells, barycentric(space.element.interpolation_points))
    dofs, size = space.dofmap.list[cells].ravel(), len(joined.x.array)
    sums = np.column_stack([np.bincount(dofs, values.ravel(), size), np.bincount(dofs, None, size)])
    sums = sum_over_ranks(space.dofmap.index_map, sums.astype(float))
    joined.x.array[:] = sums[:, 0] / sums[:, 1]
    return joined


def _flux(content: Content) -> dict[str, fem.Function]:
    if found := _first(content, "flux", (content.mesh.topology.dim,)):
        return found
    raise ValueError(f"None of the fields {list(content.fields)} is a vector. Use plot.field.")


def _top(x: np.ndarray, sizes: np.ndarray) -> float:
    """A singularity would take the whole colour scale, so the top hundredth of the area is cut."""
    corners = x.reshape(-1, 3, 2)
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    peaks = sizes.reshape(-1, 3).max(axis=1)
    return float(np.quantile(peaks, 0.99, weights=areas, method="inverted_cdf")) or 1.0


def _shade(ax: Any, x: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    style |= {"triangles": np.arange(len(x)).reshape(-1, 3), "shading": "gouraud"}
    image = ax.tripcolor(*x.T, values, rasterized=True, **style)
    colour_bar(ax, image)
    return image


def _contours(
    ax: Any, x: np.ndarray, values: np.ndarray, span: tuple[float, float], steps: int, **style: Any
) -> None:
    if steps > 1 and np.ptp(values) > 1e-12 * np.abs(values).max():  # else they would show rounding
        triangles, levels = np.arange(len(x)).reshape(-1, 3), np.linspace(*span, steps + 1)[1:-1]
        ax.tricontour(*x.T, triangles, values, levels=levels, linestyles="solid", **style)


def _arrows(ax: Any, view: View, x: np.ndarray, values: np.ndarray, top: float) -> None:
    """An arrow near the middle of each square of a grid, as the picture is stretched."""
    stretch = np.array([1, view.stretch])
    centres = x.reshape(-1, 3, 2).mean(axis=1)
    spacing = (np.ptp(x, axis=0) * stretch).max() / _ARROWS
    place = (centres - x.min(axis=0)) * stretch / spacing
    nearest = np.argsort(np.linalg.norm(place % 1 - 0.5, axis=1))
    squares = place[nearest].astype(int) @ [1, _ARROWS + 1]
    chosen = nearest[np.unique(squares, return_index=True)[1]]
    vectors = values.reshape(len(centres), 3, -1)[chosen].mean(axis=1)
    drawn = vectors.copy()
    drawn[:, view.axes[1]] *= view.stretch
    lengths = np.sqrt(np.minimum(np.linalg.norm(vectors, axis=1) / top, 1)) * spacing / 1.2
    lengths /= np.maximum(np.linalg.norm(drawn, axis=1), 1e-300)
    arrows = vectors[:, view.axes] * lengths[:, None]
    style = {"color": "w", "pivot": "mid", "angles": "xy", "scale_units": "xy", "scale": 1}
    ax.quiver(*centres[chosen].T, *arrows.T, width=0.004, minlength=0, **style)
