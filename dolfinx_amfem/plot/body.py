"""Pictures of 3D bodies, and grids for pictures of the user's own, through PyVista."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.io.paraview import cell_grid
from dolfinx_amfem.io.values import Content, content_of
from dolfinx_amfem.mesh.domain import domain_of, state_of
from dolfinx_amfem.mesh.tags import Tags

from .choice import Component, degree_of, named, only_potential, sizes_of
from .colours import Colours, Limits, Scale
from .facets import cell_labels
from .figure import Target, picture
from .section import Cut
from .skin import Skin
from .view import check_exaggeration, stretch_for

_TAGS = ("cell_tags", "facet_tags")
_PIXELS = 1400  # along each side of the rendering, before its margins are cut off
_LEGEND = 20  # the most tags that are listed


def to_pyvista(source: Any) -> Any:
    """A `pyvista.UnstructuredGrid` with all that `write` puts in its file of cells.

    The whole grid is returned on rank 0, and None elsewhere. Each cell has points of its own, so
    that fields keep their jumps.

    Example:
        >>> amfem.plot.to_pyvista(result).clip("y").plot(scalars="flux")
    """
    content = content_of(source)
    pyvista = _pyvista(comm_of(content.mesh))
    pieces = comm_of(content.mesh).gather(cell_grid(content))
    if pieces is None:
        return None
    points = np.concatenate([piece.points for piece in pieces])
    count, size = points.shape[:2]
    cells = np.column_stack([np.full(count, size), np.arange(count * size).reshape(count, size)])
    kinds = np.full(count, pieces[0].kind, np.uint8)
    grid = pyvista.UnstructuredGrid(cells.ravel(), kinds, points.reshape(-1, 3))
    for name in pieces[0].on_points:
        values = np.concatenate([piece.on_points[name] for piece in pieces])
        grid.point_data[name] = values.reshape(count * size, -1).squeeze()
    for name in pieces[0].on_cells:
        grid.cell_data[name] = np.concatenate([piece.on_cells[name] for piece in pieces])
    for name, number in pieces[0].numbers.items():
        grid.field_data[name] = [number]
    return grid


def surface(
    source: Any,
    name: str | None = None,
    path: Target = None,
    *,
    clip: Cut | None = None,
    direction: Sequence[float] = (1.0, -1.6, 1.0),
    edges: bool = False,
    exaggeration: float | None = None,
    component: Component = None,
    limits: Limits | None = None,
    log: bool | None = None,
    label: str = "",
    cmap: str = "viridis",
    title: str | None = None,
    ax: Any = None,
) -> Any:
    """A 3D body, coloured by a field or by its tags. PyVista renders it, and needs no screen.

    Args:
        source: A result, a solution, a `Domain`, a mesh, a `Function` or a dict of them by name.
        name: A field, `"cell_tags"` or `"facet_tags"`. By default the first field, or else tags.
            A potential is post-processed, as in `potential`.
        path: The file to save the picture in.
        clip: A plane such as `("x", 0.5)`. What lies on the viewer's side of it is taken away.
        direction: From the body to the viewer. The z axis points up.
        edges: Whether to draw the cells.
        exaggeration: The factor by which to stretch z. By default only a thin slab is stretched.
        component: Show this entry of a vector or a tensor, and not its magnitude.
        limits: The ends of the colour bar.
        log: Whether its scale is logarithmic.
        label: The text beside it.
        cmap: Its colours.
        title: A title in place of the name.
        ax: The Matplotlib axes to draw into.

    Example:
        >>> amfem.plot.surface(result, "potential", "body.png", clip=("y", 0.0), edges=True)
    """
    content, colours = content_of(source), Colours(limits, log, label, cmap)
    if content.mesh.topology.dim != 3:
        raise ValueError("plot.surface is for 3D. In 2D use plot.field or plot.mesh.")
    towards = np.array(direction, float)
    if towards.shape != (3,) or not 0 < np.linalg.norm(towards) < np.inf:
        raise ValueError(f"direction must be three numbers, not all zero, not {direction!r}.")
    check_exaggeration(exaggeration)
    pyvista = _pyvista(comm_of(content.mesh))
    if shows_tags := name not in content.fields and (name in _TAGS or not (name or content.fields)):
        skin, tags, values = _tagged(content, name, clip, towards)
        heading = f"{tags.kind} tags"
    else:
        if name == "potential" and name in content.fields and not content.fields[name].ufl_shape:
            content = only_potential(content)
        heading, function, index = named(content, name, component)
        skin = Skin(content, clip, towards)
        values = skin.values(function)[:, *index]
    x, rims = skin.triangles(), skin.rims() if edges else None

    def draw(ax: Any) -> None:
        low, extent = x.min(axis=(0, 1)), np.ptp(x, axis=(0, 1))
        stretch = exaggeration or max(stretch_for(extent[:2].max(), extent[2]), 1)
        factors = np.array([1, 1, stretch]) / (extent * [1, 1, stretch]).max()
        corners = (x - low) * factors  # OpenGL has single precision
        if shows_tags:
            paint = _by_tags(ax, tags, values)
        else:
            sides = corners[:, 1:] - corners[:, :1]
            areas = sizes_of(np.cross(sides[:, 0], sides[:, 1])) if degree_of(function) else None
            sizes = sizes_of(values)
            paint = _by_field(
                ax, colours.scale(sizes.reshape(-1, 3), areas, values.ndim > 1), sizes
            )
        lines = None if rims is None else (rims - low) * factors
        ax.imshow(_render(pyvista, corners, paint, lines, towards))
        ax.set_axis_off()
        _add_compass(ax, towards)
        notes = skin.caption + (f", z drawn × {stretch:g}" if stretch != 1 else "")
        ax.set_title(heading + notes if title is None else title, parse_math=False)

    return picture(skin.comm, draw, ax, path)


def _pyvista(comm: MPI.Intracomm) -> Any:
    """The module, on rank 0. Collective."""
    with collective(comm):
        try:
            return import_module("pyvista") if comm.rank == 0 else None
        except ImportError as error:
            raise ImportError("This needs PyVista. Run: pip install pyvista") from error


def _tagged(
    content: Content, name: str | None, clip: Cut | None, direction: np.ndarray
) -> tuple[Skin, Tags, np.ndarray]:
    """The skin, the tags to show, and the label of each triangle. Collective."""
    if content.domain is None:
        tags = Tags("cell", cell_labels(content))
    else:
        state = state_of(content.domain)
        of_cells = name == "cell_tags" or (name is None and state.cell_tags.numbers)
        tags = state.cell_tags if of_cells else state.facet_tags
        if state.host is not None:  # the user's mesh numbers the facets of a cell in its own way
            content = content_of(domain_of(replace(state, host=None, fields={})))
    skin = Skin(content, clip, direction)
    if tags.kind == "cell":
        return skin, tags, skin.of_facets(np.tile(tags.labels[:, None], 4), tags.labels)
    return skin, tags, skin.of_facets(tags.labels, np.zeros(len(tags.labels), int))


def _by_tags(ax: Any, tags: Tags, labels: np.ndarray) -> dict[str, Any]:
    """Add a legend, and return the options for PyVista."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    palette = np.reshape(colormaps["tab20"].colors, (10, 2, 3)).transpose(1, 0, 2)
    palette = np.delete(palette, 7, axis=1).reshape(-1, 3)  # grey is for what has no tag
    colours = np.vstack([[0.85] * 3, palette[np.arange(len(tags.sets) - 1) % len(palette)]])
    names = {number: name for name, number in tags.names.items()}
    if 0 < len(used := np.setdiff1d(labels, 0)) <= _LEGEND:
        texts = [", ".join(str(names.get(n, n)) for n in tags.sets[label]) for label in used]
        patches = [Patch(color=colours[label]) for label in used]
        legend = ax.legend(
            patches, texts, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return {"scalars": (255 * colours[labels.repeat(3)]).astype(np.uint8), "rgb": True}


def _by_field(ax: Any, scale: Scale, values: np.ndarray) -> dict[str, Any]:
    """Add a colour bar, and return the options for PyVista."""
    from matplotlib import colormaps

    scale.add_bar(ax)
    return {"scalars": scale.shares(values), "clim": (0, 1), "cmap": colormaps.get_cmap(scale.cmap)}


def _upwards(direction: np.ndarray) -> np.ndarray:
    return np.eye(3)[2 if direction[:2].any() else 1]


def _render(
    pyvista: Any,
    corners: np.ndarray,
    paint: dict[str, Any],
    rims: np.ndarray | None,
    direction: np.ndarray,
) -> np.ndarray:
    """The pixels of triangles within the unit cube, without margins."""
    points = corners.reshape(-1, 3)
    body = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
    with pyvista.vtk_verbosity("error"):  # VTK warns of a missing screen, and then does without
        plotter = pyvista.Plotter(off_screen=True, window_size=[_PIXELS, _PIXELS])
        try:
            if not plotter.render_window.SupportsOpenGL():
                raise RuntimeError(
                    "PyVista finds no OpenGL. On Debian, install libegl1 and libgl1."
                )
            plotter.set_background("white")
            plotter.add_mesh(body, show_scalar_bar=False, ambient=0.45, diffuse=0.6, **paint)
            nearer = 1e-3 * direction / np.linalg.norm(direction)  # or the faces would hide lines
            if rims is not None:
                ends = np.stack([rims, np.roll(rims, 1, axis=1)], axis=2).reshape(-1, 3)
                lines = pyvista.line_segments_from_points(ends + nearer)
                plotter.add_mesh(lines, color="#202020", line_width=2, lighting=False)
            plotter.enable_parallel_projection()
            plotter.view_vector(direction, _upwards(direction), render=False)
            pixels = plotter.screenshot(transparent_background=True, return_img=True)
        finally:
            plotter.close()
    rows, columns = np.nonzero(pixels[..., 3])
    return pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def _add_compass(ax: Any, direction: np.ndarray) -> None:
    """Show the three axes, to the lower left of the picture."""
    right = np.cross(_upwards(direction), direction)
    frame = np.array([right, np.cross(direction, right)])
    for name, arrow in zip("xyz", (frame / sizes_of(frame)[:, None]).T, strict=True):
        if np.linalg.norm(arrow) > 0.1:
            ax.annotate(
                name,
                (-0.08, 0.03),
                26 * arrow,
                xycoords="axes fraction",
                textcoords="offset points",
                ha="center",
                va="center",
                arrowprops={"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "lw": 0.8},
            )
