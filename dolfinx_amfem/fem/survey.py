"""Find what a quadrature rule misses of a function, by looking at many more points.

A cell or facet is divided into patches, each with a lattice. Where a polynomial fits the values far
better than one of two degrees less, they are smooth. The search of a cell and its descendants ends
once it is smooth, and its quadrature gives the same mean as all its patches do.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import mean, sum_over_ranks
from dolfinx_amfem.mesh.geometry import Simplices
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .lattices import Stencil, count_up_to, orthonormal, patches, rule_tables, stencil, within
from .reference import quadrature

# A ball of this diameter, in a bounding box of side one, holds a point of the first search ...
FINEST = {2: 1 / 2000, 3: 1 / 100}
# ... unless badly shaped cells would take that beyond so many points.
_MOST_POINTS = 12e6
# The spacings along an edge of a patch, by its dimension.
_PER_EDGE = {1: 32, 2: 24, 3: 12}
# Values are smooth if the misfit is below these shares of the two highest degrees of the fit, in
# the mean over a cell and at the worst point of a patch.
_SMOOTH, _SMOOTH_AT_WORST = 0.15, 0.45
# Where all patches were smooth, those of later levels are so much larger than at first.
_RELAXATION = 6
_POINTS_AT_ONCE = 2**15

type Look = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some entities and reference points to values (entities, points, components). Collective."""


class Findings(NamedTuple):
    """What the search found.

    Attributes:
        entities: Those that it searched.
        is_rough: Whether no polynomial fits.
        misfits: By component, about the largest distance from the quadrature's polynomial.
        extremes: The lowest and the highest value met, as (entities, 2, components).
        projections: Of a scalar, the projection on polynomials at the quadrature's points.
        missed: What that misses: the columns `mean`, `rest` and `slope` of `Missed`.
    """

    entities: np.ndarray
    is_rough: np.ndarray
    misfits: np.ndarray
    extremes: np.ndarray
    projections: np.ndarray
    missed: np.ndarray


class Survey:
    """The search of one mesh. Its methods are collective."""

    def __init__(self, mesh: OrderedMesh, rule_degree: int) -> None:
        self._mesh, self._rule_degree = mesh, rule_degree
        low, high = mesh.geometry.box(mesh.comm)
        self._box, self._distance = (
            np.where(high > low, high - low, 1),
            np.maximum(-low, high).max(),
        )

    def blur(self, cells: np.ndarray) -> np.ndarray:
        """The share of each cell's least height by which rounding moves a point."""
        geometry = self._mesh.geometry
        widths = geometry.diameters[cells] ** (geometry.dim - 1)
        return np.spacing(self._distance) * widths / np.abs(geometry.determinants[cells])

    def search(
        self,
        look: Look,
        cells: np.ndarray,
        dim: int,
        at_rule: np.ndarray,
        spacings: np.ndarray,
        finest: float,
    ) -> Findings:
        """Search some cells, or a facet of each.

        Args:
            look: Evaluates the function. It may give NaN, which is passed over.
            cells: The cell of each entity.
            dim: The dimension of the entities.
            at_rule: The values (entities, points, components) at the points of the rule.
            spacings: For each cell of the mesh the spacing of the lattice that it needs; infinite
                for none. Those of `cells` are changed to what their children will need.
            finest: The spacing of the first search.
        """
        mesh, degree = self._mesh, self._rule_degree // 2
        chosen = np.flatnonzero(np.isfinite(spacings[cells]))
        here = cells[chosen]
        in_unit_box = Simplices(mesh.geometry.nodes[here], mesh.geometry.x / self._box)
        needed = in_unit_box.diameters / spacings[here]
        coarse = stencil(dim, degree, degree + 3)
        fine = stencil(dim, degree, max(_PER_EDGE[dim], 2 * degree))
        points = mesh.comm.allreduce((needed[here < mesh.num_owned] ** dim).sum())
        needed *= min(_MOST_POINTS * (6 if dim == 3 else dim) / max(points, 1), 1) ** (1 / dim)

        floor = 1e-11 * mean(mesh.comm, np.abs(at_rule - at_rule[:, :1]))
        tally = _Tally(
            at_rule[chosen], dim, dim < mesh.dim, self._rule_degree, self.blur(here), floor
        )

        def scan(rows: np.ndarray, lattice: Stencil, per_edge: int) -> None:
            most = mesh.comm.allreduce(len(rows), MPI.MAX)
            corners = patches(dim, per_edge)
            at_once = max(_POINTS_AT_ONCE // len(lattice.points), 1)
            patch_step = min(max(at_once // max(most, 1), 1), len(corners))
            tally.clear(rows)
            for first in range(0, len(corners) * (most > 0), patch_step):
                some = corners[first : first + patch_step]
                points, step = within(some, lattice.points), max(at_once // len(some), 1)
                for start in range(0, most, step):
                    part = rows[start : start + step]
                    tally.add(part, look(chosen[part], points), lattice, some, per_edge)

        scan(small := np.flatnonzero(needed <= coarse.per_edge), coarse, 1)
        counts = np.ceil(needed / fine.per_edge).astype(int).clip(1)
        counts[small[tally.is_smooth()[small]]] = 0
        for count in np.unique(np.concatenate(mesh.comm.allgather(np.unique(counts[counts > 0])))):
            scan(np.flatnonzero(counts == count), fine, int(count))

        # A feature may reach a little way into a cell where no point met it.
        touched = np.zeros(mesh.num_vertices, np.int32)
        touched[mesh.cells[here[tally.is_sharp]]] = 1
        is_near = sum_over_ranks(mesh.vertex_map, touched)[mesh.cells[here]].any(axis=1)
        # A low bump may pass for smooth beside a steep background, but it changes the mean.
        goes_on = ~tally.is_smooth() | is_near | ((counts > 1) & ~tally.has_same_mean())
        before, later = spacings[here], np.where(goes_on, min(_RELAXATION * finest, 1), np.inf)
        spacings[here] = np.inf
        np.minimum.at(spacings, here, np.where(tally.is_sharp, np.minimum(before, later), later))
        return tally.findings(chosen)


class _Tally:
    """Sums over the patches of each entity, relative to the polynomial that the rule sees.

    Of a vector or a matrix, one weighted sum of the components is examined.
    """

    def __init__(
        self,
        at_rule: np.ndarray,
        dim: int,
        on_facets: bool,
        rule_degree: int,
        blur: np.ndarray,
        floor: float,
    ) -> None:
        count, _, width = at_rule.shape
        self._dim, self._degree, self._rule = dim, rule_degree // 2, quadrature(dim, rule_degree)
        self._project, self._at_rule = rule_tables(dim, rule_degree)
        self._top = slice(count_up_to(dim, self._degree - 2), None)
        self._weights = _weights(np.abs(at_rule).mean(axis=1))
        values = np.einsum("cqw,cw->cq", at_rule, self._weights)
        self._base = values[:, 0]
        self._seen = (values - self._base[:, None]) @ self._project
        self._blur, self._on_facets = 30 * blur, on_facets
        self._noise = 3e-14 * np.abs(values).max(axis=1) + (floor if width == 1 else 0)
        self._change = np.zeros(self._seen.shape)
        self._squares, self._doubt, self._slopes = np.zeros((3, count))
        self._extremes, self._limits = np.zeros((count, 2, width)), np.zeros((count, 2))
        self.is_sharp = np.zeros(count, bool)

    def clear(self, rows: np.ndarray) -> None:
        for sums in (self._change, self._squares, self._doubt, self._slopes, self.is_sharp):
            sums[rows] = 0
        self._limits[rows] = np.inf

    def add(
        self,
        rows: np.ndarray,
        given: np.ndarray,
        lattice: Stencil,
        corners: np.ndarray,
        per_edge: int,
    ) -> None:
        """Take in the values on the lattices of some patches of each row."""
        if len(rows) == 0:
            return
        weights, inside = self._weights[rows], len(lattice.fit)
        values = given[..., 0] if given.shape[2] == 1 else np.einsum("cqw,cw->cq", given, weights)
        values = values - self._base[rows, None]
        if not np.isfinite(values.sum()):
            expected = (
                self._seen[rows]
                @ orthonormal(self._dim, self._degree, within(corners, lattice.points)).T
            )
            given = np.where(np.isfinite(values)[..., None], given, np.nan)
            values = np.where(np.isfinite(values), values, expected)
        each = np.arange(len(rows))
        for end, (places, sign) in enumerate(
            [(values.argmin(axis=1), 1), (values.argmax(axis=1), -1)]
        ):
            is_new = sign * values[each, places] < self._limits[rows, end]
            self._limits[rows[is_new], end] = sign * values[each, places][is_new]
            self._extremes[rows[is_new], end] = given[each, places][is_new]

        values = values.reshape(-1, len(lattice.points))
        first, second = lattice.neighbours
        if self._on_facets:
            rises = (values[:, first] - values[:, second]).reshape(len(rows), -1)
            spacings = per_edge * lattice.per_edge
            self._slopes[rows] += _norms(rises) ** 2 * spacings**2 / (inside * per_edge**self._dim)
        fits = values[:, :inside] @ lattice.fit
        values -= fits @ lattice.values
        misfits = np.maximum(values.max(axis=1), -values.min(axis=1))
        noise = self._noise[rows].repeat(len(corners))
        noise += per_edge * self._blur[rows].repeat(len(corners)) * _norms(fits[:, 1:])
        is_sharp = misfits > _SMOOTH_AT_WORST * _norms(fits[:, self._top]) + noise

        # On smooth patches the fit integrates well. On the others a lattice is of first order, and
        # what only the checks meet is thinner than its spacing.
        doubts, squares, sharp = 0.05 * misfits, np.zeros(len(values)), np.flatnonzero(is_sharp)
        if len(sharp):
            rest = values[sharp]
            doubts[sharp] = np.abs(rest[:, first] - rest[:, second]).sum(axis=1) / (2 * inside)
            doubts[sharp] += np.abs(rest[:, inside:]).max(axis=1) / lattice.per_edge
            squares[sharp] = _norms(rest[:, :inside]) ** 2 / inside + doubts[sharp] * misfits[sharp]

        shape, share = (len(rows), len(corners)), float(per_edge) ** -self._dim
        table = orthonormal(self._dim, self._degree, within(corners, self._rule.points))
        excess = (fits @ self._at_rule).reshape(len(rows), -1) - self._seen[rows] @ table.T
        weighted = excess * np.tile(share * self._rule.weights, len(corners))
        self._change[rows] += weighted @ table
        self._squares[rows] += (weighted * excess).sum(axis=1) + share * squares.reshape(shape).sum(
            axis=1
        )
        self._doubt[rows] += share * doubts.reshape(shape).sum(axis=1)
        self.is_sharp[rows] |= is_sharp.reshape(shape).any(axis=1)

    def is_smooth(self) -> np.ndarray:
        allowed = _SMOOTH * _norms(self._seen[:, self._top]) + self._rounding()
        return ~self.is_sharp & (np.sqrt(self._squares) <= allowed)

    def has_same_mean(self) -> np.ndarray:
        return np.abs(self._change[:, 0]) <= self._doubt + self._rounding()

    def findings(self, entities: np.ndarray) -> Findings:
        projections = self._base[:, None] + (self._seen + self._change) @ self._at_rule
        rest = np.sqrt(np.maximum(self._squares - _norms(self._change) ** 2, 0))
        missed = np.column_stack([self._doubt, rest + self._doubt, np.sqrt(self._slopes)])
        misfits = (2 * np.sqrt(self._squares) - 2 * self._rounding()).clip(0)[:, None]
        misfits = misfits / self._weights
        return Findings(entities, ~self.is_smooth(), misfits, self._extremes, projections, missed)

    def _rounding(self) -> np.ndarray:
        return self._noise + self._blur * _norms(self._seen[:, 1:])


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ci,ci->c", rows, rows))


def _weights(sizes: np.ndarray) -> np.ndarray:
    """Weights under which no change is likely to cancel, and small diagonal entries count."""
    width = sizes.shape[1]
    weights = np.tile(
        np.sqrt([1, 0.5, 0.3, 0.7, 1.1, 0.13, 0.17, 0.19, 2.3][:width]), (len(sizes), 1)
    )
    if width < 4:
        return weights
    roots = np.sqrt(sizes[:, :: round(width**0.5) + 1]) + 1e-150
    return weights / (roots[:, :, None] * roots[:, None, :]).reshape(sizes.shape)
