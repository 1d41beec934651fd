"""Interior facets that have a potential p of their own: their part of a `System`.

Each of the two cells at such a facet has half of the layer, so all is kept by slot. With n leaving
the cell, r the resistance of its half and C the conductivity along it,

    r σ·n = u − p,        q = −C (∇p − b),        div (q₊ + q₋) = σ₊·n + σ₋·n.

The facets of a facet are its *ridges*. There the outflows q·ν balance, and p is either continuous
or differs from the potential of a junction by ρ q·ν.

All of it is pulled back to the reference facet, of measure one: ∇ is taken there, and σ·n and q·ν
stand for the flows through a facet and a ridge, were they the same all over.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.fem.lattices import orthonormal, rule_tables
from dolfinx_amfem.fem.pullback import Pullback
from dolfinx_amfem.fem.reference import (
    Quadrature,
    basis,
    element,
    on_facet,
    projection,
    quadrature,
)
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .elements import Elements
from .traces import traces


class Conduit(NamedTuple):
    """The element of q: Raviart and Thomas's on the facet, whose divergences are the traces.

    Attributes:
        values: Its basis at the points of a rule, as (points, directions, functions).
        divergence: From its coefficients to those of div q in the basis of the traces.
        outflows: From its coefficients to those of q·ν, as (ridges, moments, functions).
        on_ridge: The orthonormal basis of those, at the points of `ridge_rule`.
    """

    values: np.ndarray
    divergence: np.ndarray
    outflows: np.ndarray
    on_ridge: np.ndarray


def ridge_rule(elements: Elements) -> Quadrature:
    """The quadrature on a ridge, which in 2D is a point."""
    if elements.dim == 2:
        return Quadrature(np.zeros((1, 0)), np.ones(1))
    return quadrature(1, 2 * elements.boundary_degree + 6)


def flow_element(elements: Elements) -> Any:
    """Basix's element for q. On an interval that of Raviart and Thomas has all polynomials."""
    family = "RT" if elements.dim == 3 else "DG"
    return element(family, elements.dim - 1, elements.order).basix_element


@cache
def conduit(elements: Elements, degree: int) -> Conduit:
    """The element, at the facet rule of a degree."""
    dim, rim = elements.dim - 1, ridge_rule(elements)
    flux = flow_element(elements)
    table = flux.tabulate(1, quadrature(dim, degree).points)
    divergence = traces(elements, degree).coefficients.T @ np.einsum("aqia->qi", table[1:])
    on_ridge = orthonormal(1, elements.order - 1, rim.points) if dim == 2 else np.ones((1, 1))
    normals = dim * np.vstack([np.ones(dim), -np.eye(dim)])  # times the ridge over the facet
    outflows = [
        on_ridge.T * rim.weights @ (flux.tabulate(0, on_facet(rim.points, i))[0] @ normal)
        for i, normal in enumerate(normals)
    ]
    return Conduit(table[0].transpose(0, 2, 1), divergence, np.array(outflows), on_ridge)


@dataclass
class Ridges:
    """The ridges of the layers, under global indices. A *block* has a row for each owned one.

    The *rim* lists the pairs of an owned boundary facet and a ridge of it at which C > 0.

    Attributes:
        owned: How many this rank owns.
        of_slots: The ridges of each owned slot of the layers. Ridge i lies opposite corner i.
        junctions: For each of those, ρ at the points of `ridge_rule`.
        is_held: For each of those, whether it lies on a held facet.
        of_rim: The ridge of each pair of the rim.
        rows: Its boundary facet.
        sides: Which ridge of that facet it is.
        shares: The share of the ridge's flow that counts for that facet; zero unless it is held.
    """

    owned: int
    of_slots: np.ndarray
    junctions: np.ndarray
    is_held: np.ndarray
    of_rim: np.ndarray
    rows: np.ndarray
    sides: np.ndarray
    shares: np.ndarray

    def block(
        self, comm: MPI.Intracomm, indices: np.ndarray, values: Any, operation: np.ufunc = np.add
    ) -> np.ndarray:
        """Combine values for some ridges, starting from zero. Collective."""
        values = np.broadcast_to(values, indices.shape + np.shape(values)[indices.ndim :])
        block = np.zeros((self.owned, *values.shape[indices.ndim :]), values.dtype)
        rows = values.reshape(-1, *block.shape[1:])
        Lookup(comm, self.owned, indices.ravel()).combine(rows, block, operation)
        return block

    def read(self, comm: MPI.Intracomm, indices: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The rows of a block at some ridges. Collective."""
        rows = Lookup(comm, self.owned, indices.ravel())(block)
        return rows.reshape(indices.shape + block.shape[1:])


@dataclass
class Layers:
    """The slots of the layers, with their coefficients at the points of a rule.

    Attributes:
        elements: The elements.
        slots: Those of the owned and ghost cells, rising.
        count: How many belong to owned cells.
        degree: That of the rule.
        resistances: r, for all slots.
        is_tied: For each owned slot, whether a conforming potential must have u = p there.
        conductivities: C, for the owned slots, with two last axes. Where it is not zero, a
            conforming potential is continuous along the layer.
        carries: For each owned slot, whether q may differ from zero.
        shares: For each owned slot, the share by which any of its energies may be off.
        ridges: The ridges, unless C = 0 everywhere.
    """

    elements: Elements
    slots: np.ndarray
    count: int
    degree: int
    resistances: np.ndarray
    is_tied: np.ndarray
    conductivities: np.ndarray
    carries: np.ndarray
    shares: np.ndarray
    ridges: Ridges | None = None

    @property
    def owned(self) -> np.ndarray:
        """The slots of the owned cells."""
        return self.slots[: self.count]

    @property
    def cells(self) -> np.ndarray:
        """The cell of each of those."""
        return self.owned // (self.elements.dim + 1)

    @property
    def rule(self) -> Quadrature:
        """The quadrature."""
        return quadrature(self.elements.dim - 1, self.degree)

    @property
    def conduit(self) -> Conduit:
        """The element of q."""
        return conduit(self.elements, self.degree)

    @property
    def conducts(self) -> np.ndarray:
        """For each owned slot, whether C is not zero."""
        return self.conductivities[:, 0, 0, 0] > 0

    def outflows(self, along: np.ndarray) -> np.ndarray:
        """The coefficients of q·ν as (owned slots, ridges, moments), from those of q."""
        return np.einsum("rmi,si->srm", self.conduit.outflows, along)

    def drives(self, mesh: OrderedMesh, force: Tabulated) -> np.ndarray:
        """The b of each owned slot at the points: the trace of the polynomial in its cell."""
        dim, degree, points = mesh.dim, self.elements.data_degree, self.rule.points
        b = force.means[self.cells, None].repeat(len(points), axis=1)
        for facet in range(dim + 1) if len(force.varying) else ():
            rows = (self.owned % (dim + 1) == facet) & np.isin(self.cells, force.varying)
            table = orthonormal(dim, degree // 2, on_facet(points, facet))
            b[rows] = table @ rule_tables(dim, degree)[0].T @ force.at(self.cells[rows])
        return b @ edges_of(mesh, self.owned)

    def held_moments(self, comm: MPI.Intracomm, means: np.ndarray, nodes: Any) -> np.ndarray:
        """The block of the moments of the held potentials, from those of a `Load`. Collective."""
        assert self.ridges is not None
        ridges, rule, table = self.ridges, ridge_rule(self.elements), self.conduit.on_ridge
        is_held = ridges.shares > 0
        rows, values = ridges.rows[is_held], np.zeros((is_held.sum(), len(rule.weights)))
        if nodes is None:
            values += means[rows, None]
        else:
            fine = element("Lagrange", self.elements.dim - 1, self.elements.boundary_degree)
            tables = [basis(fine, on_facet(rule.points, i)) for i in range(self.elements.dim)]
            tables = np.array(tables)[ridges.sides[is_held]]
            on_ridge = np.abs(tables).max(axis=1) > 1e-11  # the others need not be finite
            values += np.einsum("fqi,fi->fq", tables, np.where(on_ridge, nodes[rows], 0))
        moments = ridges.shares[is_held, None] * values @ projection(table, rule.weights)
        return ridges.block(comm, ridges.of_rim[is_held], moments)


def edges_of(mesh: OrderedMesh, slots: np.ndarray) -> np.ndarray:
    """The derivatives (slots, dim, dim − 1) of the maps from the reference facet."""
    corners = mesh.geometry.facet_corners(slots)[..., : mesh.dim]
    return (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)


def true_frames(
    pullback: Pullback, mesh: OrderedMesh, slots: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the true facets at some points, and their areas as they would be from there."""
    frames, edges = pullback.frames(slots, points), edges_of(mesh, slots)[:, None]
    edges = edges if frames.derivatives is None else frames.derivatives @ edges
    return edges, frames.densities * mesh.geometry.areas(slots)[:, None]
