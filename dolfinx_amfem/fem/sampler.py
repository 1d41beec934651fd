"""The one data layer: evaluate a datum on a mesh, and measure what the quadrature misses of it.

Two things look beyond the quadrature's points. The search (survey.py) finds narrow features, and
ends once the quadrature sees all that it sees. The checks (lattices.py) run on every level: a step
or a kink that crosses a cell parts its corners, so it shows there however the cell was refined.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.state import State

from .data import Shapes, is_cellwise_constant, known_degree, pieces, sample, search_effort
from .lattices import checks, misfits
from .pieces import Piece, cover
from .pullback import Kind, Pullback
from .reference import quadrature
from .survey import FINEST, Survey
from .tabulated import Missed, Reading, Tabulated

# The quadrature integrates a load up to this degree exactly, with all that multiplies it.
_EXACT_DEGREE = 2


def data_degree(degree: int) -> int:
    """The degree of the quadrature for data, with elements of a degree."""
    return max(8, 2 * degree + 4)


@dataclass(frozen=True)
class Memory:
    """What the sampler of one level hands on to that of the next, by the label of each datum.

    Attributes:
        degrees: That of `known_degree`.
        efforts: The share of a dense search that each other datum is worth.
        spacings: For each cell, the spacing that the search needs there; infinite once it ended.
    """

    degrees: dict[str, float] = field(default_factory=dict)
    efforts: dict[str, float] = field(default_factory=dict)
    spacings: dict[str, np.ndarray] = field(default_factory=dict)

    def moved(self, coarse: State, fine: State) -> Self:
        """The same for a mesh that was refined from this one's. Collective."""
        spacings, owned = {}, coarse.mesh.num_owned
        if self.spacings:
            parents = fine.lineage.cells_in(coarse.mesh.mesh, fine.mesh)
            assert parents is not None
            lookup = Lookup(fine.mesh.comm, owned, parents)
            spacings = {label: lookup(rows[:owned]) for label, rows in self.spacings.items()}
        return type(self)(dict(self.degrees), dict(self.efforts), spacings)


class Sampler:
    """Reads the data of one problem on one mesh. Its methods are collective.

    Args:
        domain: The domain.
        degree: The degree of the quadrature; see `data_degree`.
        memory: That of the level before, moved to this mesh; None on the first.
        is_checked: Whether to look beyond the quadrature's points. If not, nothing counts as
            missed, and only the `table` of a `Reading` has a meaning.
        is_axisymmetric: Whether the mesh is the section of a body of revolution.

    Attributes:
        pullback: Takes the data that is read with a `Kind` to the straight mesh.
        rule: The quadrature in cells.
        is_first: Whether this is the first level of a run.
        memory: For the next level.
        assumptions: What a bound takes on trust of the data that has been read.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        memory: Memory | None = None,
        is_checked: bool = True,
        is_axisymmetric: bool = False,
    ) -> None:
        self._domain, self.state, self._degree = domain, state_of(domain), degree
        self.mesh, self.memory, self.is_first = self.state.mesh, memory or Memory(), not memory
        self.assumptions: list[str] = []
        self.rule, self._is_checked = quadrature(self.mesh.dim, degree), is_checked
        self.pullback = Pullback(self.state, is_axisymmetric)

    @classmethod
    def for_load(cls, domain: Domain, degree: int, data: Any, memory: Memory | None) -> Self:
        """A sampler for the load `data` alone, to be projected on polynomials of a `degree`.

        If the load is known to be a polynomial, a smaller quadrature is exact for it and its
        square, and nothing is checked. `domain` and `memory` are as for the class.
        """
        dim = state_of(domain).mesh.dim
        varying = [datum for _, _, datum in pieces("", data) if not is_cellwise_constant(datum)]
        exact = 2 * np.max([degree, *(known_degree(datum, dim) for datum in varying)])
        if exact <= data_degree(degree):  # never for NaN
            return cls(domain, int(exact), memory, is_checked=False)
        return cls(domain, data_degree(degree), memory)

    def share_cells(self, name: str, data: Any) -> tuple[list[Piece], np.ndarray]:
        """The pieces of data that may be a dict by tag, and the cells that they leave."""
        return cover(pieces(name, data), self._domain, "cell", np.arange(len(self.mesh.cells)))

    def in_cells(
        self,
        covered: list[Piece],
        shapes: Shapes = ((),),
        is_load: bool = True,
        kind: Kind | None = None,
    ) -> Reading:
        """Read data in the owned and ghost cells. It is zero where no piece covers them.

        Args:
            covered: Its pieces.
            shapes: The shapes that a value may have. Beside a matrix, a scalar is a multiple of
                the identity, and the values keep their last axis.
            is_load: Whether only its integrals matter. Where a scalar load is rough, the search
                gives better values: those of its projection on polynomials.
            kind: How to pull it back. Without one it keeps its true values.
        """
        reading = self._read(covered, shapes, is_load, not is_load, None)
        return self._pulled_back(kind, reading, on_facets=False)

    def on_boundary(
        self,
        covered: list[Piece],
        shapes: Shapes = ((),),
        is_divisor: bool = False,
        kind: Kind | None = None,
    ) -> Reading:
        """Read a load with a row for each slot of `geometry.boundary`; of a vector, v·n.

        The quadrature of a divisor is not exact even if it is a polynomial. The other arguments
        are those of `in_cells`.
        """
        reading = self._read(covered, shapes, True, is_divisor, self.mesh.geometry.boundary)
        return self._pulled_back(kind, reading, on_facets=True)

    def on_slots(self, covered: list[Piece], slots: np.ndarray) -> Reading:
        """Read the true values of a scalar divisor, with a row for each of some rising slots."""
        return self._read(covered, ((),), True, True, slots)

    def at(
        self, covered: list[Piece], shapes: Shapes, entities: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """As `look`, for rising cells or slots of any of the pieces; zero on those of none."""
        seen = []
        for label, datum, own in covered:
            rows = np.flatnonzero(np.isin(entities, own))
            seen.append((rows, self.look((label, datum, entities[rows]), shapes, points)))
        width = max([math.prod(shapes[0]), *(part.shape[2] for _, part in seen)])
        values = np.zeros((len(entities), len(points), self.mesh.comm.allreduce(width, MPI.MAX)))
        for rows, part in seen:
            if len(rows):
                values[rows] = _widened(part, values.shape[2])
        return values

    def look(
        self, piece: Piece, shapes: Shapes, points: np.ndarray, strict: bool = False
    ) -> np.ndarray:
        """The values (entities, points, components) of one piece, with no search.

        Args:
            piece: The piece. Its entities are slots if the points lie on the reference facet.
            shapes: The shapes that a value may have. On a facet a vector gives v·n.
            points: Points of the reference cell or facet.
            strict: Whether to refuse values that are not finite.
        """
        (label, datum, entities), mesh = piece, self.mesh
        on_facets = points.shape[1] < mesh.dim
        cells, facets = np.divmod(entities, mesh.dim + 1) if on_facets else (entities, None)
        values = sample(label, datum, shapes, self._domain, cells, points, facets, strict=strict)
        if on_facets and values.ndim == 3:
            values = (values * self.pullback.normals(entities, points)).sum(axis=2)
        return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))

    def _pulled_back(self, kind: Kind | None, reading: Reading, on_facets: bool) -> Reading:
        if kind is None or not self.pullback:
            return reading
        mesh = self.mesh
        cells = mesh.geometry.boundary // (mesh.dim + 1) if on_facets else slice(None)
        blur = self._survey.blur(np.arange(len(mesh.cells))[cells])
        return self.pullback.reading(kind, reading, self._degree, on_facets, blur)

    def _read(
        self,
        covered: list[Piece],
        shapes: Shapes,
        is_load: bool,
        is_divisor: bool,
        slots: np.ndarray | None,
    ) -> Reading:
        on_facets = slots is not None
        mesh, dim = self.mesh, self.mesh.dim - on_facets
        points, weights = quadrature(dim, self._degree)
        normal_turns = on_facets and self.state.bend is not None  # so v·n varies though v does not
        is_flat = [
            is_cellwise_constant(datum) and not (normal_turns and _is_vector(datum))
            for _, datum, _ in covered
        ]
        seen = [
            self.look(piece, shapes, points[:1] if flat else points, strict=True)
            for piece, flat in zip(covered, is_flat, strict=True)
        ]
        width = max([math.prod(shapes[0]), *(values.shape[2] for values in seen)])
        means = np.zeros((len(mesh.cells if slots is None else slots), width))
        count = len(checks(dim, self._degree, on_facets).points) + 2
        shapes_of_parts = [(len(points), width), (4,), (2, width), (count, width)]
        found = [
            (np.empty(0, np.intp), np.empty(0, bool), *(np.empty((0, *s)) for s in shapes_of_parts))
        ]
        for piece, flat, values in zip(covered, is_flat, seen, strict=True):
            rows = piece[2] if slots is None else np.searchsorted(slots, piece[2])
            if not anywhere(mesh.comm, len(rows)):  # then the shape of its values is unknown
                continue
            means[rows] = _widened(values[:, 0], width)
            if not (flat or self._is_checked):
                nothing = (np.broadcast_to(0.0, (len(rows), *s)) for s in shapes_of_parts[1:])
                found.append((rows, np.zeros(len(rows), bool), values, *nothing))
            elif not flat:
                varies, is_rough, values, missed, *more = self._examine(
                    piece, shapes, values, is_load, on_facets
                )
                self._note(piece[0], is_divisor)
                values, *more = (_widened(part, width) for part in (values, *more))
                found.append((rows[varies], is_rough, values, missed, *more))
        parts = (
            found[-1] if len(found) < 3 else [np.concatenate(p) for p in zip(*found, strict=True)]
        )
        if len(found) > 2:
            parts = [part[np.argsort(parts[0])] for part in parts]
        rows, is_rough, values, missed, distances, further = parts
        means[rows] = np.einsum("q,cqw->cw", weights, values)
        if on_facets or shapes == ((),):
            means, values = means[:, 0], values[..., 0]
        table = Tabulated(means, rows, values, Missed(*missed.T))
        return Reading(table, distances[:, 0], distances[:, 1], further, is_rough)

    def _examine(
        self, piece: Piece, shapes: Shapes, values: np.ndarray, is_load: bool, on_facets: bool
    ) -> tuple[np.ndarray, ...]:
        """Which entities a piece varies on; and for those, the parts of a `Reading`."""
        (label, datum, entities), mesh = piece, self.mesh
        cells = entities // (mesh.dim + 1) if on_facets else entities
        stencil = checks(mesh.dim - on_facets, self._degree, on_facets)
        further = self.look(piece, shapes, stencil.points)
        if not np.isfinite(further).all():
            further = np.where(np.isfinite(further), further, stencil.fitted(values))
        low, high = further.min(axis=1), further.max(axis=1)
        # Rounded coordinates move each point by a share of its cell.
        noise = 1e-15 * np.maximum(-low, high) + self._survey.blur(cells)[:, None] * (high - low)
        distances = misfits(stencil, values, further, noise)
        size = np.linalg.norm(distances, axis=1)
        # A misfit of degree p + 1 has a slope of at most (p + 1)² times its size.
        steepness = (self._degree // 2 + 1) ** 2
        missed = np.column_stack([size, size, steepness * size, np.linalg.norm(noise, axis=1)])
        further = np.concatenate([further, values[:, :2]], axis=1)
        is_rough = np.zeros(len(cells), bool)

        def look(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self.look((label, datum, entities[rows]), shapes, points)

        if found := self._search(piece, cells, look, values, on_facets):
            rows, rough = found.entities, found.entities[found.is_rough]
            is_known = np.isfinite(found.extremes)
            further[rows, -2:] = np.where(is_known, found.extremes, further[rows, -2:])
            distances[rows] = np.maximum(distances[rows], found.misfits)
            size = np.linalg.norm(distances[rows], axis=1)
            missed[rows, :3] = np.outer(size, [1, 1, steepness])
            is_rough[rough] = True
            if is_load and values.shape[2] == 1:
                values = values if values.flags.writeable else values.copy()
                values[rough, :, 0] = found.projections[found.is_rough]
                missed[rough, :3] = found.missed[found.is_rough]
            else:
                met = np.concatenate([values[rough], further[rough]], axis=1)
                missed[rough, :2] = np.linalg.norm(np.ptp(met, axis=1), axis=1)[:, None]
        varies = (missed[:, 0] > 0) | is_rough | (values != values[:, :1]).any(axis=(1, 2))
        parts = is_rough, values, missed, np.stack([distances, noise], axis=1), further
        return varies, *(parts if varies.all() else (part[varies] for part in parts))

    def _search(
        self,
        piece: Piece,
        cells: np.ndarray,
        look: Callable[[np.ndarray, np.ndarray], np.ndarray],
        values: np.ndarray,
        on_facets: bool,
    ) -> Any:
        """The `Findings`, unless the piece needs no search here."""
        (label, datum, _), mesh, memory = piece, self.mesh, self.memory
        if label not in memory.degrees:
            memory.degrees[label] = known_degree(datum, mesh.dim)
            if math.isnan(memory.degrees[label]):
                probe = mesh.geometry.midpoints(cells[:1])
                memory.efforts[label] = search_effort(datum, mesh.comm, mesh.dim, probe)
        if label not in memory.efforts:
            return None
        finest = self._finest(label)
        spacings = memory.spacings.setdefault(label, np.full(len(mesh.cells), finest, np.float32))
        if not anywhere(mesh.comm, np.isfinite(spacings[cells])):
            return None
        return self._survey.search(look, cells, mesh.dim - on_facets, values, spacings, finest)

    def _finest(self, label: str) -> float:
        return FINEST[self.mesh.dim] / self.memory.efforts[label] ** (1 / self.mesh.dim)

    def _note(self, label: str, is_divisor: bool) -> None:
        """Say what stays unproven of a piece that varies."""
        sentence = f"{label} is sampled at points: the error of its integrals is measured there"
        if label in self.memory.efforts:
            share = 1 / ((4 - self.mesh.dim) * self._finest(label))
            sentence += f", and a feature below 1/{share:.0f} of the domain may be missed."
            self.assumptions.append(sentence)
        elif is_divisor or self.memory.degrees[label] > _EXACT_DEGREE:
            self.assumptions.append(f"{sentence}, not proven.")

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.mesh, self._degree)


def _is_vector(datum: Any) -> bool:
    return bool(getattr(datum, "ufl_shape", None) or getattr(datum, "ndim", None))


def _widened(values: np.ndarray, width: int) -> np.ndarray:
    """Scalars as multiples of the identity, if matrices are wanted."""
    return values if values.shape[-1] == width else values * np.eye(math.isqrt(width)).ravel()
