"""Carry data from the true body to the straight mesh, where it poses the same problem.

The body is the image of the mesh under the map F of a bent domain, or that image turned about the
axis x = 0. Let J = det DF, and w = 2πr for a body of revolution and otherwise 1. The substitution
u' = u∘F and σ' = w J DF⁻¹ σ∘F keeps every flow and every energy, and turns the data into

    a density in cells      f' = w J f
    a density on facets     g' = w |J DF⁻ᵀ n| g
    a conductivity          K' = w J DF⁻¹ K DF⁻ᵀ
    a gradient              b' = DFᵀ b

So a bound for the problem on the straight mesh is one for the true body.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.mesh.state import State

from .lattices import checks, misfits
from .reference import on_facet, quadrature
from .tabulated import Missed, Reading, Tabulated


class Kind(Enum):
    """How a datum changes. One of no kind, such as a potential, keeps its values."""

    DENSITY = auto()
    CONDUCTIVITY = auto()
    GRADIENT = auto()


class Frames(NamedTuple):
    """The map at some points of some cells or facets.

    Attributes:
        densities: The true measure for a unit of the straight one, as (entities, points).
        derivatives: DF; None on a domain that is not bent, like the next.
        inverses: DF⁻¹.
    """

    densities: np.ndarray
    derivatives: np.ndarray | None = None
    inverses: np.ndarray | None = None

    def chosen(self, entities: np.ndarray | slice, points: slice = slice(None)) -> "Frames":
        """Some of them."""
        return self._mapped(lambda part: part[entities, points])

    def apply(self, kind: Kind, values: np.ndarray) -> np.ndarray:
        """Pull back values (entities, points or 1, components)."""
        DF, inverses = self.derivatives, self.inverses
        if kind is Kind.GRADIENT:
            return values if DF is None else (values[..., None, :] @ DF)[..., 0, :]
        if kind is Kind.CONDUCTIVITY and inverses is not None:
            dim, transposed = inverses.shape[-1], inverses.swapaxes(2, 3)
            if values.shape[2] == 1:
                matrices = values[..., None] * (inverses @ transposed)
            else:
                matrices = inverses @ values.reshape(*values.shape[:2], dim, dim) @ transposed
            values = (matrices + matrices.swapaxes(2, 3)).reshape(*matrices.shape[:2], dim**2) / 2
        return self.densities[..., None] * values

    def most(self, kind: Kind, sizes: np.ndarray) -> np.ndarray:
        """A bound, by entity and component, of the pull-back of anything up to these sizes."""
        return self._mapped(np.abs).apply(kind, sizes[:, None]).max(axis=1)

    def _mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Frames":
        matrices = (part if part is None else change(part) for part in self[1:])
        return Frames(change(self.densities), *matrices)


class Pullback:
    """The substitution on one mesh. Nothing here communicates.

    Args:
        state: The mesh, with its map.
        is_axisymmetric: Whether it is the section of a body of revolution.
    """

    def __init__(self, state: State, is_axisymmetric: bool = False) -> None:
        self._geometry, self._bend = state.mesh.geometry, state.bend
        self.is_axisymmetric = is_axisymmetric

    def __bool__(self) -> bool:
        return self.is_axisymmetric or self._bend is not None

    def changes(self, cells: np.ndarray) -> np.ndarray:
        """Whether it changes a density in each of some cells."""
        if self.is_axisymmetric or self._bend is None:
            return np.full(len(cells), self.is_axisymmetric)
        return self._bend.is_bent[cells]

    def positions(self, entities: np.ndarray, points: np.ndarray) -> np.ndarray:
        """F, as (entities, points, 3). The arguments are those of `frames`."""
        cells, points = self._in_cells(entities, points)
        if self._bend:
            return self._bend.positions(cells, points)
        corners = self._geometry.corners(cells)
        return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])

    def frames(self, entities: np.ndarray, points: np.ndarray) -> Frames:
        """At reference points of cells, which may differ by cell; or of the facets in slots."""
        on_facets = points.shape[-1] < self._geometry.dim
        cells, points = self._in_cells(entities, points)
        densities = np.ones((len(cells), points.shape[-2]))
        if self.is_axisymmetric:
            densities = 2 * math.pi * self.positions(cells, points)[..., 0].clip(0)
        if self._bend is None:
            return Frames(densities)
        DF = self._bend.derivatives(cells, points)
        inverses, J = _inverses(DF)
        if on_facets:
            J *= np.linalg.norm(self._conormals(entities, inverses), axis=2)
        return Frames(densities * J, DF, inverses)

    def normals(self, slots: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The true outward unit normals (slots, points or 1, dim) at reference points of facets."""
        if self._bend is None:
            return self._geometry.normals(slots)[:, None]
        DF = self._bend.derivatives(*self._in_cells(slots, points))
        normals = self._conormals(slots, _inverses(DF)[0])
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def reading(
        self, kind: Kind, given: Reading, degree: int, on_facets: bool, blur: np.ndarray
    ) -> Reading:
        """Pull back a reading, and add what the quadrature misses of the map.

        Only the user's datum was searched. The map is smooth, so the checks are enough for it.

        Args:
            kind: The kind of the datum.
            given: Its true values.
            degree: That of the quadrature.
            on_facets: Whether it has a row for each boundary facet.
            blur: For each row, the share of its cell by which rounding moves a point.
        """
        if kind is Kind.GRADIENT and self._bend is None:
            return given
        geometry, table = self._geometry, given.table
        entities = geometry.boundary if on_facets else np.arange(len(geometry.nodes))
        rule = quadrature(geometry.dim - on_facets, degree)
        stencil = checks(geometry.dim - on_facets, degree, on_facets)
        is_scalar, count = table.means.ndim == 1, len(rule.weights)
        means = table.means[:, None] if is_scalar else table.means
        is_changed = self.changes(entities // (geometry.dim + 1) if on_facets else entities)
        is_changed &= means.any(axis=1)
        is_changed[table.varying] = True
        rows = np.flatnonzero(is_changed)
        own = np.searchsorted(rows, table.varying)
        frames = self.frames(entities[rows], np.vstack([rule.points, stencil.points]))

        # The map's part of the misfit is that of its product with the datum's polynomial.
        seen = means[rows, None]
        if len(own):
            values = table.values[..., None] if is_scalar else table.values
            seen = seen.repeat(frames.densities.shape[1], axis=1)
            seen[own] = np.concatenate([values, stencil.fitted(values)], axis=1)
        values, further = np.split(frames.apply(kind, seen), [count], axis=1)
        low, high = further.min(axis=1), further.max(axis=1)
        noise = 2e-15 * np.maximum(-low, high).max(axis=1, keepdims=True)
        noise = noise + blur[rows, None] * (high - low)
        distances = misfits(stencil, values, further, noise)
        size = np.linalg.norm(distances, axis=1)
        missed = np.column_stack([size, size, 0 * size, np.linalg.norm(noise, axis=1)])

        is_rough = np.zeros(len(rows), bool)
        if len(own):
            at = frames.chosen(own, slice(count, None))
            distances[own] += at.most(kind, given.misfits)
            noise[own] += at.most(kind, given.noise)
            gains = np.linalg.norm(at.most(kind, np.ones(given.misfits.shape)), axis=1)
            missed[own] += gains[:, None] * np.transpose(table.missed)
            # A part of mean zero gets a mean from the change of the weight.
            swings = np.ptp(at.densities, axis=1) / 2
            missed[own, :2] += swings[:, None] * np.transpose(
                [table.missed.rest, table.missed.mean]
            )
            further[own], is_rough[own] = at.apply(kind, given.further[:, :-2]), given.is_rough
            if is_rough.any():  # the extremes that the search met may lie anywhere in their cell
                further = np.tile(further, (1, 3, 1))
                ends = [at.apply(kind, given.further[:, end, None]) for end in (-2, -1)]
                further[own, len(stencil.points) :] = np.concatenate(ends, axis=1)

        if values.shape[2] > means.shape[1]:
            means = means * np.eye(geometry.dim).ravel()
        means, values = means.copy(), np.ascontiguousarray(values)
        means[rows] = np.einsum("q,cqw->cw", rule.weights, values)
        if is_scalar:
            means, values = means[:, 0], values[..., 0]
        pulled = Tabulated(means, rows, values, Missed(*missed.T))
        return Reading(pulled, distances, noise, further, is_rough)

    def _in_cells(self, entities: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if points.shape[-1] == self._geometry.dim:
            return entities, points
        cells, facets = np.divmod(entities, self._geometry.dim + 1)
        return cells, np.array([on_facet(points, i) for i in range(self._geometry.dim + 1)])[facets]

    def _conormals(self, slots: np.ndarray, inverses: np.ndarray) -> np.ndarray:
        return np.einsum("fqai,fa->fqi", inverses, self._geometry.normals(slots))


def _inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the determinants. Cramer's rule is several times as fast as LAPACK at this size."""
    if matrices.shape[-1] == 2:
        adjugates = matrices[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        columns = matrices.swapaxes(-1, -2)
        adjugates = np.cross(columns[..., [1, 2, 0], :], columns[..., [2, 0, 1], :])
    determinants = np.einsum("...i,...i", adjugates[..., 0, :], matrices[..., 0])
    return adjugates / determinants[..., None, None], determinants
