"""The map F from a straight mesh to the true domain.

F(x) − x is one polynomial, a *patch*, on each bent cell of the mesh on which F was fixed, and zero
on the others. Refinement leaves the patches alone: a later cell only knows which one it lies in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from typing import Self

import basix
import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.native import load
from dolfinx_amfem.core.parallel import offset

from .build import cell_name
from .geometry import Cells, Simplices
from .ordered import OrderedMesh

GLL = basix.LagrangeVariant.gll_warped


@cache
def exponents(dim: int, degree: int) -> np.ndarray:
    """The powers of the barycentric coordinates in each Bernstein polynomial."""
    rows = [row for row in product(range(degree + 1), repeat=dim) if sum(row) <= degree]
    return np.array([(degree - sum(row), *row) for row in rows], np.int64).reshape(-1, dim + 1)


def bernstein(degree: int, weights: np.ndarray) -> np.ndarray:
    """The Bernstein polynomials (points, terms) at points with these barycentric coordinates."""
    powers = exponents(weights.shape[1] - 1, degree)
    return _multinomials(powers) * (weights[:, None] ** powers).prod(axis=2)


def _multinomials(powers: np.ndarray) -> np.ndarray:
    factorials = np.cumprod([1.0, *range(1, powers.sum(axis=1).max() + 1)])
    return factorials[powers.sum(axis=1)] / factorials[powers].prod(axis=1)


@cache
def lagrange_nodes(dim: int, degree: int, variant: basix.LagrangeVariant = GLL) -> np.ndarray:
    """The barycentric coordinates of the nodes of Basix's element, with exact zeros."""
    cell = basix.CellType[cell_name(dim)]
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    weights = np.column_stack([1 - points.sum(axis=1), points])
    return np.where(weights < 1e-12, 0.0, weights)


@dataclass(frozen=True, eq=False)
class Patches:
    """Polynomial displacements of some straight cells.

    Attributes:
        corners: The corners of each cell: (patches, dim + 1, 3).
        coefficients: Those of its Bernstein polynomials: (patches, terms, dim).
    """

    degree: int
    corners: np.ndarray
    coefficients: np.ndarray
    _tables: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def through(cls, degree: int, corners: np.ndarray, nodes: np.ndarray, by: np.ndarray) -> Self:
        """The patches that move some barycentric `nodes` by (patches, nodes, dim)."""
        return cls(degree, corners, np.linalg.inv(bernstein(degree, nodes)) @ by)

    @property
    def simplices(self) -> Simplices:
        """The straight cells."""
        count, size = self.corners.shape[:2]
        nodes = np.arange(count * size, dtype=np.int32).reshape(count, size)
        return Simplices(nodes, self.corners.reshape(-1, 3))

    def differentiated(self, order: int) -> np.ndarray:
        """The Bernstein coefficients (patches, terms, dim ** (order + 1)) of a derivative."""
        if order == 0:
            return self.coefficients
        before, dim = self.differentiated(order - 1), self.corners.shape[1] - 1
        degree = self.degree - order + 1
        # ∂/∂λ_a has the coefficient degree × c[β + e_a] at β, and λ_0 is 1 less the others.
        digits = (degree + 1) ** np.arange(dim, -1, -1) * (np.arange(dim + 1) > 0)
        raised = (exponents(dim, degree - 1) @ digits)[:, None] + digits
        above = np.searchsorted(exponents(dim, degree) @ digits, raised)
        steps = (before[:, above[:, 1:]] - before[:, above[:, :1]]).transpose(0, 1, 3, 2)
        inverses = degree * np.linalg.inv(self.simplices.jacobians())
        return (steps @ inverses[:, None]).reshape(len(before), len(above), dim ** (order + 1))

    def table(self, order: int) -> np.ndarray:
        """The same for plain products of barycentric coordinates, kept for the C loop."""
        if order not in self._tables:
            factors = _multinomials(exponents(self.corners.shape[1] - 1, self.degree - order))
            self._tables[order] = np.ascontiguousarray(
                self.differentiated(order) * factors[:, None]
            )
        return self._tables[order]


@dataclass(frozen=True, eq=False)
class Bend:
    """F on the cells of one mesh. Only `moved_to` communicates.

    The methods take any `cells`, and reference `points`: (points, dim), or that for each cell.

    Attributes:
        straight: The cells before they are bent.
        roots: The patch that each lies in; -1 if F leaves it as it is.
        patches: Those that this rank needs.
        error: The largest distance found between the mapped and the true surface.
    """

    straight: Simplices
    roots: np.ndarray
    patches: Patches
    error: float = 0.0

    @classmethod
    def identity(cls, straight: Simplices) -> Self:
        """The map that bends nothing."""
        dim = straight.dim
        nothing = Patches(1, np.empty((0, dim + 1, 3)), np.empty((0, dim + 1, dim)))
        return cls(straight, np.broadcast_to(np.int64(-1), len(straight.nodes)), nothing)

    @classmethod
    def on_patches(cls, patches: Patches) -> Self:
        """The map on the cells that the patches belong to."""
        return cls(patches.simplices, np.arange(len(patches.corners)), patches)

    @property
    def is_bent(self) -> np.ndarray:
        """Whether F moves any point of each cell."""
        return self.roots >= 0

    @property
    def degree(self) -> int:
        """The polynomial degree of F, the same on all ranks."""
        return self.patches.degree

    @property
    def assumptions(self) -> tuple[str, ...]:
        """How true the surface is. Nothing needs saying of a mesh that is its own domain."""
        sentence = (
            f"The domain is the one mapped by polynomials of degree {self.degree}, whose surfaces "
            f"were found within {self.error:.1e} of the true ones."
        )
        return (sentence,) if self.error else ()

    def positions(self, cells: Cells, points: np.ndarray) -> np.ndarray:
        """F, as (cells, points, 3)."""
        corners = self.straight.corners(cells)
        x = points @ (corners[:, 1:] - corners[:, :1])
        if len(self.patches.corners):
            x[..., : self.straight.dim] += self.displacements(cells, points)
        x += corners[:, :1]
        return x

    def through(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        """F at barycentric `weights`, which keeps straight corners and flat sides to the bit."""
        x = weights @ self.straight.corners(cells)
        if len(self.patches.corners):
            steps = self.displacements(cells, weights[..., 1:])
            noise = 1e-12 * np.abs(self.patches.coefficients).max(axis=(1, 2))[self.roots[cells]]
            x[..., : self.straight.dim] += steps * (np.abs(steps) > noise[:, None, None])
        return x

    def derivatives(self, cells: Cells, points: np.ndarray) -> np.ndarray:
        """DF by the straight coordinates, as (cells, points, dim, dim)."""
        values = self.displacements(cells, points, 1)
        for i in range(self.straight.dim):
            values[..., i, i] += 1
        return values

    def displacements(self, cells: Cells, points: np.ndarray, order: int = 0) -> np.ndarray:
        """F(x) − x as (cells, points, dim), with a further axis for each `order` of derivative."""
        roots, dim, degree = self.roots[cells], self.straight.dim, self.degree - order
        values = np.zeros((len(roots), points.shape[-2], *[dim] * (order + 1)))
        if degree >= 0 and (roots >= 0).any():
            load("mesh/bend.c", D=dim, W=dim ** (order + 1)).evaluate_patches(
                count=len(roots),
                nodes=np.ascontiguousarray(self.straight.nodes[cells], np.int32),
                x=self.straight.x,
                roots=np.ascontiguousarray(roots),
                corners=self.patches.corners,
                coefficients=self.patches.table(order),
                terms=len(exponents(dim, degree)),
                degree=degree,
                exponents=exponents(dim, degree),
                num_points=points.shape[-2],
                stride=math.prod(points.shape[1:]) if points.ndim == 3 else 0,
                points=np.ascontiguousarray(points, float),
                values=values,
            )
        return values

    def without_cells(self) -> Self:
        """The share of a rank that has no cells."""
        patches = Patches(self.degree, self.patches.corners[:0], self.patches.coefficients[:0])
        return replace(self, straight=patches.simplices, roots=self.roots[:0], patches=patches)

    def moved_to(self, mesh: OrderedMesh, carry: Callable[[np.ndarray], np.ndarray]) -> Self:
        """F on a mesh to whose cells `carry` takes a row for each of ours. Collective."""
        patches, count = self.patches, len(self.patches.corners)
        roots = carry(np.where(self.is_bent, self.roots + offset(mesh.comm, count), -1))
        if mesh.comm.size > 1:
            wanted, roots[roots >= 0] = np.unique(roots[roots >= 0], return_inverse=True)
            fetch = Lookup(mesh.comm, count, wanted)
            patches = Patches(self.degree, fetch(patches.corners), fetch(patches.coefficients))
        return replace(self, straight=mesh.geometry, roots=roots, patches=patches)


def roots_of(is_bent: np.ndarray) -> np.ndarray:
    """The roots of cells of which the bent ones have a patch each, in turn."""
    return np.where(is_bent, np.cumsum(is_bent) - 1, -1)
