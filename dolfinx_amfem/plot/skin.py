"""The visible faces of a 3D body, which a plane may have cut open."""

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.evaluation import values_in_cells
from dolfinx_amfem.io.values import Content
from dolfinx_amfem.mesh.bend_host import shape_of
from dolfinx_amfem.mesh.geometry import corners_of_facets

from .facets import borders
from .section import Cut, plane_of, section, triangles_of
from .view import divided, small_triangles

_TRIANGLES, _DIVISIONS = 100_000, 8  # the most small triangles in all, and along a facet's edge


class Faces(NamedTuple):
    """Polygons in owned cells.

    Attributes:
        cells: The cell of each.
        facets: The facet of that cell that it lies in; -1 on the cut.
        weights: The barycentric coordinates of its four corners. A triangle repeats a corner.
    """

    cells: np.ndarray
    facets: np.ndarray
    weights: np.ndarray


class Skin:
    """The boundary of a mesh, without the side of the plane `clip` that `direction` points to.

    The methods are collective. On rank 0 their arrays cover the whole skin.

    Attributes:
        caption: Where the body is cut.
    """

    def __init__(self, content: Content, clip: Cut | None, direction: np.ndarray) -> None:
        self.comm, self._shape, self.caption = comm_of(content.mesh), shape_of(content.mesh), ""
        cells, facets = np.nonzero(borders(content)[0])
        faces = Faces(cells, facets, np.eye(4)[corners_of_facets(3)[facets][:, [0, 1, 2, 2]]])
        if clip is not None:
            axis, value = plane_of(clip)
            if value is None:
                raise ValueError(f"clip needs the value of {clip[0]} at which to cut.")
            corners, sign = (
                self._shape.through(slice(None), np.eye(4)),
                np.sign(direction[axis]) or 1,
            )
            cut = section(self.comm, corners, clip, from_above=sign < 0)
            cap = Faces(cut.cells, np.full(len(cut.cells), -1), cut.weights)
            faces = _below(faces, sign * (corners[..., axis] - value))
            if not anywhere(self.comm, faces.cells >= 0):
                raise ValueError("The clip leaves nothing. Move it, or look from the other side.")
            faces = Faces(*map(np.concatenate, zip(faces, cap, strict=True)))
            self.caption = f", cut{cut.caption}"
        self._faces, count = faces, self.comm.allreduce(len(faces.cells))
        self._divisions = int(np.clip(math.sqrt(_TRIANGLES / count), 1, _DIVISIONS))
        self._owners, halves = triangles_of(faces.weights)
        self._weights = small_triangles(self._divisions) @ halves

    def triangles(self) -> np.ndarray:
        """The corners (triangles, 3, 3) of a subdivision of the faces."""
        x = self._shape.through(self._faces.cells[self._owners], self._weights)
        return self._gather(x.reshape(-1, 3, 3))

    def values(self, function: fem.Function) -> np.ndarray:
        """The value at each corner of those triangles."""
        values = values_in_cells(function, self._faces.cells[self._owners], self._weights)
        return self._gather(values.reshape(-1, *function.ufl_shape))

    def of_facets(self, values: np.ndarray, on_cut: np.ndarray) -> np.ndarray:
        """For each triangle the value of its cell and facet, or on the cut that of its cell."""
        chosen = np.column_stack([values, on_cut])[self._faces.cells, self._faces.facets]
        return self._gather(chosen[self._owners].repeat(self._divisions**2))

    def rims(self) -> np.ndarray:
        """The points around each face."""
        around = divided(self._faces.weights, self._divisions)
        return self._gather(self._shape.through(self._faces.cells, around))

    def _gather(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.gather(array) or [array])


def _below(triangles: Faces, heights: np.ndarray) -> Faces:
    """The parts of triangles below a plane, given the heights of the corners of all cells."""
    cells, facets, weights = triangles
    height = np.einsum("fca,fa->fc", weights[:, :3], heights[cells])
    kept = (height < 0).any(axis=1)
    weights, height = weights[kept], height[kept]
    # Turn each triangle so that its first corner is below, and its last is not unless all are.
    start = ((height < 0) & (np.roll(height, 1, axis=1) >= 0)).argmax(axis=1)
    rows, turned = np.arange(len(start)), (start + np.arange(3)[:, None]) % 3
    (a, b, c), (ha, hb, hc) = weights[rows, turned], height[rows, turned][..., None]

    def towards(low: np.ndarray, high: np.ndarray, h0: np.ndarray, h1: np.ndarray) -> np.ndarray:
        """From a corner below the plane to the next one, or as far as the plane."""
        share = np.divide(h0, h0 - h1, out=np.ones_like(h0), where=(h0 < 0) & (h1 > 0))
        return (1 - share) * low + share * high

    last = towards(a, c, ha, hc)
    corners = a, towards(a, b, ha, hb), np.where(hb < 0, towards(b, c, hb, hc), last), last
    return Faces(cells[kept], facets[kept], np.stack(corners, axis=1))
