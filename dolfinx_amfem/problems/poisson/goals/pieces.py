"""Simplices within cells, which are halved towards a point. Nothing here communicates."""

from typing import NamedTuple, Self

import numpy as np

from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.problems.poisson.system import System

_STEPS = 6


class Pieces(NamedTuple):
    """The cell of each, and the barycentric coordinates of its corners there."""

    cells: np.ndarray
    corners: np.ndarray

    @classmethod
    def of_cells(cls, cells: np.ndarray, dim: int) -> Self:
        """Whole cells."""
        return cls(cells, np.broadcast_to(np.eye(dim + 1), (len(cells), dim + 1, dim + 1)))

    @classmethod
    def of_slots(cls, slots: np.ndarray, dim: int) -> Self:
        """Whole facets."""
        cells, facets = np.divmod(slots, dim + 1)
        return cls(cells, np.eye(dim + 1)[corners_of_facets(dim)[facets]])

    def chosen(self, rows: np.ndarray) -> Self:
        """Some of them."""
        return type(self)(self.cells[rows], self.corners[rows])

    def positions(self, system: System) -> np.ndarray:
        """The true corners, as (pieces, corners, 3)."""
        return system.pullback.positions(self.cells, self.corners[..., 1:])

    def bulges(self, system: System) -> np.ndarray:
        """How far each may lie from the straight simplex between its true corners.

        Linear interpolation misses at most max|D²F| h²/4, and D²F lies within the hull of its
        Bernstein coefficients.
        """
        if (bend := system.state.bend) is None:
            return np.zeros(len(self.cells))
        roots = bend.roots[self.cells]
        curvatures = np.zeros(len(bend.patches.corners) + 1)  # the last is for straight cells
        if bend.degree > 1:
            curvatures[:-1] = np.linalg.norm(bend.patches.differentiated(2), axis=2).max(axis=1)
        x = self.corners @ system.mesh.geometry.corners(self.cells)
        return curvatures[roots] * _squared_edges(x).max(axis=1) / 4

    def halved(self, y: np.ndarray) -> Self:
        """Each cut across the edge that is longest, if its corners lie at y."""
        a, b = np.array(np.triu_indices(y.shape[1], 1))[:, _squared_edges(y).argmax(axis=1)]
        halves, each = np.stack([self.corners] * 2), np.arange(len(y))
        halves[0, each, a] = halves[1, each, b] = (halves[0, each, a] + halves[0, each, b]) / 2
        return type(self)(np.tile(self.cells, 2), np.concatenate(halves))


def nearest_points(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For simplices with the corners y: a point near the origin, and a distance that all keep.

    Gilbert's steps go towards the corner that lies furthest ahead. A simplex lies behind the plane
    through that corner, however few steps are taken.
    """
    near, each = y.mean(axis=1), np.arange(len(y))
    for _ in range(_STEPS):
        step = y[each, np.einsum("cia,ca->ci", y, near).argmin(axis=1)] - near
        ahead, length = -(near * step).sum(axis=1), (step * step).sum(axis=1)
        near = near + (ahead / np.maximum(length, 1e-300)).clip(0, 1)[:, None] * step
    lengths = np.maximum(np.linalg.norm(near, axis=1), 1e-300)
    return near, np.einsum("cia,ca->ci", y, near).min(axis=1).clip(0) / lengths


def _squared_edges(x: np.ndarray) -> np.ndarray:
    a, b = np.triu_indices(x.shape[1], 1)
    return ((x[:, a] - x[:, b]) ** 2).sum(axis=2)
