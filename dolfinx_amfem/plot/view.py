"""A section of a mesh with its outline and its frame, and fields on it, gathered for drawing."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any, TypedDict

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere, global_indices, mix
from dolfinx_amfem.fem.evaluation import values_in_cells
from dolfinx_amfem.fem.lattices import patches
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.io.values import Content
from dolfinx_amfem.mesh.bend_host import shape_of

from .facets import borders
from .section import Cut, section, triangles_of

type Zoom = tuple[tuple[float, float], tuple[float, float]]

_SLIVER = 6  # a picture with a larger aspect ratio is stretched, to about half this one
_TRIANGLES, _DIVISIONS = 40_000, 8  # the most small triangles in all, and along a cell's edge
_ACROSS, _HALVINGS = 60, 5  # shading: the triangles wanted across the picture; the most halvings


class ViewOptions(TypedDict, total=False):
    """The options of all flat pictures. The package's docstring describes them."""

    cut: Cut | None
    zoom: Zoom | None
    exaggeration: float | None
    length_unit: str
    materials: bool
    title: str | None


class View:
    """A section of a mesh, seen through a window.

    The methods that give values of the mesh are collective. On rank 0 they cover the whole section.

    Attributes:
        polygons: The two coordinates of the corners of each polygon.
        window: The lower left and the upper right corner of the picture.
        stretch: The vertical exaggeration.
        size: The longer side of the window, once it is stretched.
        is_axisymmetric: Whether the mesh is the section of a body of revolution.
    """

    def __init__(
        self,
        content: Content,
        *,
        cut: Cut | None = None,
        zoom: Zoom | None = None,
        exaggeration: float | None = None,
        length_unit: str = "",
        materials: bool = True,
        title: str | None = None,
    ) -> None:
        check_exaggeration(exaggeration)
        self._mesh, self.comm = content.mesh, comm_of(content.mesh)
        self._unit, self._title, self._is_zoomed = length_unit, title, zoom is not None
        problem = getattr(content.solution, "problem", None)
        self.is_axisymmetric = getattr(problem, "axisymmetric", False)
        self._shape = shape_of(self._mesh)
        corners = self._shape.through(slice(None), np.eye(self._mesh.topology.dim + 1))
        self._section = shown = section(self.comm, corners, cut)
        self.axes, self._count = shown.axes, self.comm.allreduce(len(shown.cells))
        self._is_bent, around = anywhere(self.comm, self._shape.is_bent), shown.weights
        if self._is_bent:
            around = divided(around, np.clip(_TRIANGLES // self._count, 2, _DIVISIONS))
        polygons = self._at(shown.cells, around)
        self.polygons = self._gather(polygons)
        is_outer, is_interface = borders(content)
        self._outline = self._sides(polygons, around, is_outer)
        self._interfaces = self._sides(polygons, around, is_interface & bool(materials))
        self.window = self.comm.bcast(_box(self.polygons) if self.comm.rank == 0 else None)
        if zoom is not None:
            self._whole, self.window = self.window, _window_of(zoom)
            self._require(self.shows(polygons))
        width, height = self.window[1] - self.window[0]
        self.stretch = exaggeration or stretch_for(width, height)
        self.size = max(width, height * self.stretch) or 1.0

    def shows(self, polygons: np.ndarray, margins: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether the box of each polygon, widened by its margin, reaches into the window."""
        if not self._is_zoomed:
            return np.ones(len(polygons), bool)
        low, high = polygons.min(axis=1) - margins, polygons.max(axis=1) + margins
        return ((low < self.window[1]) & (high > self.window[0])).all(axis=1)

    def on_page(self, x: np.ndarray) -> np.ndarray:
        """Points as they are drawn, from the window's corner and in units of its longer side."""
        return (x - self.window[0]) * [1, self.stretch] / self.size

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """For each polygon the value of its cell."""
        return self._gather(values[self._section.cells])

    def weights(self, degree: int) -> np.ndarray:
        """In 2D, the barycentric corners of one subdivision for all cells, which is conforming."""
        fitting = min(int(math.sqrt(_TRIANGLES / self._count)), _DIVISIONS)
        return small_triangles(max(fitting, 1) if degree > 1 or self._is_bent else 1)

    def shading(self, function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        """The corners of triangles that look small in the picture, and the values there.

        Matplotlib blends the colours of the corners and not their values, so even a linear field
        needs its large cells divided.
        """
        varies, x, values = function.ufl_element().embedded_superdegree > 0, [], []
        cells, corners = self._triangles()
        halvings = self._halvings(cells, corners)
        halvings *= varies | self._is_zoomed | self._shape.is_bent[cells]
        for count in range(_HALVINGS + 1):
            chosen, weights = halvings == count, small_triangles(2**count)
            if self._mesh.topology.dim == 3 or self._is_zoomed:  # else all cells share the weights
                weights = weights @ corners[chosen]
            x.append(self._at(cells[chosen], weights).reshape(-1, 2))
            found = values_in_cells(function, cells[chosen], weights)
            values.append(found.reshape(-1, *function.ufl_shape))
        kept = self.shows(np.concatenate(x).reshape(-1, 3, 2)).repeat(3)
        self._require(kept)
        return self._gather(np.concatenate(x)[kept]), self._gather(np.concatenate(values)[kept])

    def positions(self, weights: np.ndarray) -> np.ndarray:
        """The two coordinates of each point."""
        return self._gather(self._at(self._section.cells, weights).reshape(-1, 2))

    def straight_positions(self, weights: np.ndarray) -> np.ndarray:
        """In 2D, the same before the cells are bent."""
        return self._gather((weights @ self._shape.straight.corners()[..., :2]).reshape(-1, 2))

    def straight_values(self, function: fem.Function, weights: np.ndarray) -> np.ndarray:
        """The value at each point, pulled back to the straight cells."""
        values = values_in_cells(function, self._section.cells, weights, straight=True)
        return self._gather(values.reshape(-1, *function.ufl_shape))

    def joints(self, weights: np.ndarray) -> np.ndarray:
        """In 2D, a number for each point. Neighbours share it, but not the two sides of a slit."""
        topology, cells = self._mesh.topology, self._section.cells
        vertices = topology.connectivity(2, 0).array.reshape(-1, 3)[cells]
        names = global_indices(topology.index_map(0))[vertices].ravel()
        x = self._shape.straight.corners(cells).reshape(-1, 3)  # parts the sides of a periodic cell
        keys = mix(np.column_stack([names, (x + 0.0).view(np.int64)])).reshape(-1, 3)
        whole = np.rint(weights * math.factorial(_DIVISIONS)).astype(np.uint64)
        return np.unique(self._gather((keys @ whole.T).ravel()), return_inverse=True)[1]

    def frame(self, ax: Any, title: str) -> None:
        """Finish the picture. The outline shows slits, which have no width."""
        from matplotlib.collections import LineCollection

        style = {"color": "k", "capstyle": "round", "zorder": 3}
        if len(self._interfaces):
            ax.add_collection(LineCollection(self._interfaces, lw=0.7, label="materials", **style))
        ax.add_collection(LineCollection(self._outline, lw=1.6, **style))
        notes = [self._unit], [self._unit, f"drawn × {self.stretch:g}" if self.stretch != 1 else ""]
        for axis, index, parts in zip((ax.xaxis, ax.yaxis), self.axes, notes, strict=True):
            note = ", ".join(filter(None, parts))
            name = ("rz" if self.is_axisymmetric else "xyz")[index]
            axis.set_label_text(name + (f" ({note})" if note else ""), parse_math=False)
        ax.set(xlim=self.window[:, 0], ylim=self.window[:, 1], aspect=self.stretch)
        if ax.get_xscale() == ax.get_yscale() == "linear":
            ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))  # map coordinates in full
        is_remote = np.abs(self.window[:, 0]).max() > 100 * np.ptp(self.window[:, 0])
        is_narrow = self.on_page(self.window[1])[0] < 0.7
        ax.locator_params(axis="x", nbins=3 if is_remote or is_narrow else 6)
        title += self._section.caption
        ax.set_title(title if self._title is None else self._title, parse_math=False)

    def _at(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._shape.through(cells, weights)[..., self.axes]

    def _require(self, is_shown: np.ndarray) -> None:
        if self._is_zoomed and not anywhere(self.comm, is_shown):
            spans = " and ".join(f"({low:.10g}, {high:.10g})" for low, high in self._whole.T)
            raise ValueError(f"The zoom shows nothing of the domain, which lies within {spans}.")

    def _triangles(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's triangles near the window, as cells and barycentric corners.

        Those that are far larger than the window are quartered, and only the near parts kept.
        """
        rows, corners = triangles_of(self._section.weights)
        cells = self._section.cells[rows]
        while self._is_zoomed:
            x = self._at(cells, corners)
            bulge = np.ptp(x, axis=1).max(axis=1, keepdims=True) / 2
            is_near = self.shows(x, bulge * self._shape.is_bent[cells, None])
            is_large = is_near & (np.ptp(self.on_page(x), axis=1).max(axis=1) > 0.5)
            if not 0 < is_large.sum() < _TRIANGLES // 4:
                return cells[is_near], corners[is_near]
            quarters = (small_triangles(2) @ corners[is_large]).reshape(-1, *corners.shape[1:])
            cells = np.append(cells[is_near & ~is_large], cells[is_large].repeat(4))
            corners = np.concatenate([corners[is_near & ~is_large], quarters])
        return cells, corners

    def _halvings(self, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """How often to halve the edges of each of this rank's triangles. Collective."""
        wanted = _ACROSS * np.ptp(self.on_page(self._at(cells, corners)), axis=1).max(axis=1)
        halvings = np.ceil(np.log2(wanted.clip(1))).astype(int).clip(max=_HALVINGS)
        while self.comm.allreduce((4**halvings - 1).sum()) > _TRIANGLES:  # as for many needles
            halvings = (halvings - 1).clip(0)
        return halvings

    def _sides(self, polygons: np.ndarray, weights: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """The sides of the polygons that lie in a marked facet of their cell. Collective."""
        # A marked facet in the plane of the cut would outline every cell.
        marks = marks[self._section.cells] & self._section.weights.any(axis=1)
        on_facet = (weights == 0) & marks[:, None]
        chosen = (on_facet & np.roll(on_facet, 1, axis=1)).any(axis=2)
        return self._gather(np.stack([polygons[chosen], np.roll(polygons, 1, axis=1)[chosen]], 1))

    def _gather(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.gather(array) or [array])


def check_exaggeration(factor: float | None) -> None:
    """Refuse a factor by which no picture can be stretched."""
    if factor is not None and not (isinstance(factor, Real) and 0 < float(factor) < math.inf):
        raise ValueError(f"exaggeration must be a positive number, not {factor!r}.")


def _box(polygons: np.ndarray) -> np.ndarray:
    return np.array([polygons.min(axis=(0, 1)), polygons.max(axis=(0, 1))])


def _window_of(zoom: Zoom) -> np.ndarray:
    with suppress(TypeError, ValueError):
        window = np.array(zoom, float).T
        if window.shape == (2, 2) and np.isfinite(window).all() and (window[0] < window[1]).all():
            return window
    raise ValueError(f"zoom must be ((left, right), (bottom, top)), each rising, not {zoom!r}.")


def divided(weights: np.ndarray, pieces: int) -> np.ndarray:
    """The corners of polygons, with each side cut into pieces."""
    shares = np.arange(pieces)[:, None] / pieces
    points = (1 - shares) * weights[:, :, None] + shares * np.roll(weights, -1, axis=1)[:, :, None]
    return points.reshape(len(weights), pieces * weights.shape[1], weights.shape[2])


def small_triangles(divisions: int) -> np.ndarray:
    """The barycentric corners of a triangle's uniform subdivision, three rows for each."""
    weights = barycentric(patches(2, divisions).reshape(-1, 2))
    return np.rint(weights * divisions) / divisions  # exact zeros on the edges


def stretch_for(width: float, height: float) -> float:
    """A round factor that makes a sliver readable."""
    if _SLIVER * min(width, height) >= max(width, height) or min(width, height) == 0:
        return 1.0
    wanted = max(width / height, height / width) / (_SLIVER / 2)
    decade = 10.0 ** math.floor(math.log10(wanted))
    factor = min((1, 2, 5, 10), key=lambda digit: abs(math.log(digit * decade / wanted))) * decade
    return factor if width > height else 1 / factor
