"""A section of a mesh with its outline and its frame, and fields on it, gathered for drawing."""

import math
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_amfem.core.compat import cell_nodes
from dolfinx_amfem.core.parallel import anywhere, global_indices, mix
from dolfinx_amfem.fem.evaluation import values_in_cells
from dolfinx_amfem.fem.lattices import patches
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.mesh.bend_host import shape_of

from .section import Cut, section

_SLIVER = 6  # a picture with a larger aspect ratio is stretched, to about half this one
_TRIANGLES, _DIVISIONS = 40_000, 8  # the most small triangles in all, and along a cell's edge
_ACROSS, _HALVINGS = 60, 5  # shading: the triangles wanted across the picture; the most halvings


class View:
    """The section `cut` of `mesh`, with its vertical axis stretched by `exaggeration`.

    The methods that return arrays are collective. On rank 0 the arrays cover the whole section.

    Attributes:
        polygons: The two coordinates of the corners of each polygon.
        stretch: The vertical exaggeration.
    """

    def __init__(self, mesh: Mesh, cut: Cut | None, exaggeration: float | None) -> None:
        if exaggeration is not None and not (
            isinstance(exaggeration, Real) and 0 < float(exaggeration) < math.inf
        ):
            raise ValueError(f"exaggeration must be a positive number, not {exaggeration!r}.")
        self._mesh, self.comm = mesh, mesh.comm
        self._shape = shape_of(mesh)
        corners = self._shape.through(slice(None), np.eye(mesh.topology.dim + 1))
        self._section = shown = section(self.comm, corners, cut)
        self.axes, self._count = shown.axes, self.comm.allreduce(len(shown.cells))
        self._is_bent, around = anywhere(self.comm, self._shape.is_bent), shown.weights
        if self._is_bent:
            around = _divided(around, np.clip(_TRIANGLES // self._count, 2, _DIVISIONS))
        polygons = self._at(around)
        self.polygons = self._gather(polygons)
        self._outline = self._gather(self._rim(polygons, around))
        self.stretch = exaggeration or _stretch_for(self.polygons)

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """For each polygon the value of its cell."""
        return self._gather(values[self._section.cells])

    def weights(self, degree: int) -> np.ndarray:
        """In 2D, the barycentric corners of one subdivision for all cells, which is conforming."""
        fitting = min(int(math.sqrt(_TRIANGLES / self._count)), _DIVISIONS)
        return _small_triangles(max(fitting, 1) if degree > 1 or self._is_bent else 1)

    def shading(self, function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        """The corners of triangles that look small in the picture, and the values there.

        Matplotlib blends the colours of the corners and not their values, so even a linear field
        needs its large cells divided.
        """
        shown, x, values = self._section, [], []
        varies = function.ufl_element().embedded_superdegree > 0
        halvings = self._halvings() * (varies | self._shape.is_bent[shown.cells])
        for count in range(_HALVINGS + 1):
            chosen, weights = halvings == count, _small_triangles(2**count)
            if self._mesh.topology.dim == 3:
                halves = shown.weights[chosen][:, [[0, 1, 2], [0, 2, 3]]]
                weights = (weights @ halves).reshape(len(halves), 2 * len(weights), 4)
            x.append(self._at(weights, chosen).reshape(-1, 2))
            found = values_in_cells(function, shown.cells[chosen], weights)
            values.append(found.reshape(-1, *function.ufl_shape))
        return self._gather(np.concatenate(x)), self._gather(np.concatenate(values))

    def positions(self, weights: np.ndarray) -> np.ndarray:
        """The two coordinates of each point."""
        return self._gather(self._at(weights).reshape(-1, 2))

    def straight_positions(self, weights: np.ndarray) -> np.ndarray:
        """In 2D, the same before the cells are bent."""
        return self._gather((weights @ self._shape.straight.corners()[..., :2]).reshape(-1, 2))

    def straight_values(self, function: fem.Function, weights: np.ndarray) -> np.ndarray:
        """The value at each point, pulled back to the straight cells."""
        values = values_in_cells(function, self._section.cells, weights, straight=True)
        return self._gather(values.reshape(-1, *function.ufl_shape))

    def joints(self, weights: np.ndarray) -> np.ndarray:
        """In 2D, a number for each point. Neighbours share it, but not the two sides of a slit."""
        nodes = global_indices(self._mesh.geometry.index_map())
        keys = mix(nodes[:, None])[cell_nodes(self._mesh)[self._section.cells, :3]]
        whole = np.rint(weights * math.factorial(_DIVISIONS)).astype(np.uint64)
        return np.unique(self._gather((keys @ whole.T).ravel()), return_inverse=True)[1]

    def frame(self, ax: Any, title: str) -> None:
        """Finish the picture. The outline shows slits, which have no width."""
        from matplotlib.collections import LineCollection

        style = {"color": "k", "lw": 1.6, "capstyle": "round", "zorder": 3}
        ax.add_collection(LineCollection(self._outline, **style))
        xlabel, ylabel = ("xyz"[axis] for axis in self.axes)
        if self.stretch != 1:
            ylabel += f" (drawn × {self.stretch:g})"
        low, high = self.polygons.min(axis=(0, 1)), self.polygons.max(axis=(0, 1))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        ax.set(xlabel=xlabel, ylabel=ylabel, aspect=self.stretch)
        ax.locator_params(axis="x", nbins=6)
        ax.set_title(title + self._section.caption, parse_math=False)

    def _at(self, weights: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._shape.through(self._section.cells[chosen], weights)[..., self.axes]

    def _halvings(self) -> np.ndarray:
        """How often to halve the edges of each of this rank's polygons. Collective."""
        sizes = np.ptp(self._at(self._section.weights), axis=1)
        extent = self.comm.bcast(np.ptp(self.polygons, axis=(0, 1)) if self.comm.rank == 0 else 0)
        stretch = np.array([1, self.comm.bcast(self.stretch)])
        wanted = _ACROSS * (sizes * stretch).max(axis=1) / (extent * stretch).max()
        halvings = np.ceil(np.log2(wanted.clip(1))).astype(int).clip(max=_HALVINGS)
        while self.comm.allreduce((4**halvings - 1).sum()) > _TRIANGLES:  # as for many needles
            halvings = (halvings - 1).clip(0)
        return halvings

    def _rim(self, polygons: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sides of the polygons that lie in a facet of the boundary."""
        topology, shown = self._mesh.topology, self._section
        dim = topology.dim
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim - 1, dim)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[shown.cells]
        is_outer = np.isin(facets, exterior_facet_indices(topology))
        if dim == 3:  # a plane along the boundary would outline every cell
            is_outer &= shown.weights.any(axis=1)
        on_facet = (weights == 0) & is_outer[:, None]
        chosen = (on_facet & np.roll(on_facet, 1, axis=1)).any(axis=2)
        return np.stack([polygons[chosen], np.roll(polygons, 1, axis=1)[chosen]], axis=1)

    def _gather(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.gather(array) or [array])


def _divided(weights: np.ndarray, pieces: int) -> np.ndarray:
    """The corners of polygons, with each side cut into pieces."""
    shares = np.arange(pieces)[:, None] / pieces
    points = (1 - shares) * weights[:, :, None] + shares * np.roll(weights, -1, axis=1)[:, :, None]
    return points.reshape(len(weights), pieces * weights.shape[1], weights.shape[2])


def _small_triangles(divisions: int) -> np.ndarray:
    """The barycentric corners of a triangle's uniform subdivision, three rows for each."""
    weights = barycentric(patches(2, divisions).reshape(-1, 2))
    return np.rint(weights * divisions) / divisions  # exact zeros on the edges


def _stretch_for(polygons: np.ndarray) -> float:
    """A round factor that makes a sliver readable."""
    width, height = np.ptp(polygons, axis=(0, 1)) if len(polygons) else (1, 1)
    if _SLIVER * min(width, height) >= max(width, height) or min(width, height) == 0:
        return 1.0
    wanted = max(width / height, height / width) / (_SLIVER / 2)
    decade = 10.0 ** math.floor(math.log10(wanted))
    factor = min((1, 2, 5, 10), key=lambda digit: abs(math.log(digit * decade / wanted))) * decade
    return factor if width > height else 1 / factor
