"""Evaluate one datum at a time on a mesh, and search it for what the quadrature misses."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective
from dolfinx_amfem.fem.data import (
    Shapes,
    is_cellwise_constant,
    known_degree,
    pieces,
    sample,
    search_effort,
)
from dolfinx_amfem.fem.pieces import Piece, cover
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.fem.survey import FINEST, Survey
from dolfinx_amfem.mesh.domain import Domain, state_of

from .samples import OnFacets


class Findings(NamedTuple):
    """What the search found where the data is rough."""

    entities: np.ndarray
    values: np.ndarray
    rest: np.ndarray
    doubt: np.ndarray
    extremes: np.ndarray


def sample_cells(name: str, data: Any, domain: Domain, points: np.ndarray) -> np.ndarray:
    """Values as (cells, points, components); at one point if that is enough. Collective."""
    return Sampler(domain, None, {}).in_cells(name, data, points)


def sample_facets(
    name: str, covered: list[Piece], domain: Domain, points: np.ndarray, strict: bool = True
) -> OnFacets:
    """Boundary data at points of the reference facet. Collective."""
    return Sampler(domain, None, {}).on_facets(name, covered, points, strict)


class Sampler:
    """Its methods are collective.

    Args:
        domain: The domain.
        rule_degree: The degree of the quadrature; None for no search.
        spacings: Where and how densely to search each piece of data; by default all of it.

    Attributes:
        findings: For each datum that was searched, what was found, by cells or slots.
        spacings: Those for the next level.
    """

    def __init__(
        self, domain: Domain, rule_degree: int | None, spacings: Mapping[str, np.ndarray]
    ) -> None:
        self._domain, self._mesh, self._degree = domain, state_of(domain).mesh, rule_degree
        self.spacings = dict(spacings)
        self.findings: dict[str, Findings] = {}

    def in_cells(self, name: str, data: Any, points: np.ndarray | None = None) -> np.ndarray:
        """Values as (cells, points, components), zero where a dict is silent."""
        mesh, dim = self._mesh, self._mesh.dim
        points = self._rule_points(dim) if points is None else points
        points = points[:1] if is_cellwise_constant(data) else points
        covered, left = cover(pieces(name, data), self._domain, "cell", np.arange(len(mesh.cells)))
        if name == "permeability":
            _refuse_uncovered(self._domain, left)
        parts = [self._look(name, piece, False, slice(None), points) for piece in covered]
        width = max([dim if name == "body_force" else 1, *(part.shape[2] for part in parts)])
        values = (
            np.zeros((len(mesh.cells), len(points), width))
            if len(parts) != 1 or anywhere(mesh.comm, len(left))
            else None
        )
        for piece, part in zip(covered, parts, strict=True):
            self._search(name, piece, False, part, width)
            if values is None:
                return np.ascontiguousarray(part) if part.flags.writeable else part.copy()
            values[piece[2]] = _widened(part, width)
        assert values is not None
        return values

    def on_facets(
        self, name: str, covered: list[Piece], points: np.ndarray | None = None, strict: bool = True
    ) -> OnFacets:
        """Scalar boundary data; of a vector its normal component."""
        is_searched = points is None
        points = self._rule_points(self._mesh.dim - 1) if points is None else points
        rows = [np.empty((0, len(points)))]
        for piece in covered:
            part = self._look(name, piece, True, slice(None), points, strict)
            if is_searched:
                self._search(name, piece, True, part, 1)
            rows.append(part[..., 0])
        slots = np.concatenate([np.empty(0, np.intp), *(piece[2] for piece in covered)])
        return OnFacets(slots, np.concatenate(rows))

    def _rule_points(self, dim: int) -> np.ndarray:
        assert self._degree is not None
        return quadrature(dim, self._degree).points

    def _look(
        self,
        name: str,
        piece: Piece,
        on_facets: bool,
        rows: Any,
        points: np.ndarray,
        strict: bool = True,
    ) -> np.ndarray:
        (label, datum, entities), dim = piece, self._mesh.dim
        shapes: dict[str, Shapes] = {
            "permeability": ((), (dim, dim)),
            "body_force": ((dim,),),
            "neumann": ((), (dim,)),
        }
        cells, facets = np.divmod(entities[rows], dim + 1) if on_facets else (entities[rows], None)
        values = sample(
            label,
            datum,
            shapes.get(name, ((),)),
            self._domain,
            cells,
            points,
            facets,
            strict=strict,
        )
        if on_facets and values.ndim == 3:
            values = np.einsum("fqi,fi->fq", values, self._mesh.facet_geometry(entities[rows])[1])
        return values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))

    @cached_property
    def _survey(self) -> Survey:
        assert self._degree is not None
        return Survey(self._mesh, self._degree)

    def _search(
        self, name: str, piece: Piece, on_facets: bool, values: np.ndarray, width: int
    ) -> None:
        """Note the findings. The values of a load are replaced by better ones, in place."""
        (label, datum, entities), mesh = piece, self._mesh
        if self._degree is None or is_cellwise_constant(datum):
            return
        if label not in self.spacings:
            effort = np.isnan(known_degree(datum, mesh.dim)) * search_effort(
                datum,
                mesh.comm,
                mesh.dim,
                mesh.midpoints(entities[:1] // (mesh.dim + 1) ** on_facets),
            )
            spacing = FINEST[mesh.dim] / effort ** (1 / mesh.dim) if effort else np.inf
            self.spacings[label] = np.full(len(mesh.cells), spacing, np.float32)
        cells = entities // (mesh.dim + 1) if on_facets else entities
        if not anywhere(mesh.comm, np.isfinite(self.spacings[label][cells])):
            return

        def look(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self._look(name, piece, on_facets, rows, points, strict=False)

        seen = self._survey.search(
            look, cells, mesh.dim - on_facets, values, self.spacings[label], FINEST[mesh.dim]
        )
        parts = seen.entities, seen.projections, seen.missed[:, 1], seen.missed[:, 0], seen.extremes
        found = Findings(*(part[seen.is_rough] for part in parts))
        if name in ("source", "neumann", "outside"):
            values[found.entities, :, 0] = found.values
        found = found._replace(
            entities=entities[found.entities], extremes=_widened(found.extremes, width)
        )
        if name in self.findings:
            found = Findings(*map(np.concatenate, zip(self.findings[name], found, strict=True)))
        self.findings[name] = found


def _widened(values: np.ndarray, width: int) -> np.ndarray:
    """Scalars as multiples of the identity, if matrices are wanted."""
    return values if values.shape[-1] == width else values * np.eye(round(width**0.5)).ravel()


def _refuse_uncovered(domain: Domain, cells: np.ndarray) -> None:
    """Refuse cells without a permeability. Collective."""
    mesh, tags = state_of(domain).mesh, state_of(domain).cell_tags
    with collective(mesh.comm):
        if len(cells):
            raise ValueError(
                f"permeability has no value for the material with "
                f"{tags.describe_label(tags.labels[cells[0]])}, as at "
                f"{mesh.near(mesh.cells[cells[0]])}. Add that tag, or the key ... for the rest."
            )
