"""The pair of elements, and the quadratures that go with it."""

import math
from typing import Any, NamedTuple, Self

import basix.ufl
import numpy as np

from dolfinx_amfem.fem.reference import Quadrature, element, quadrature
from dolfinx_amfem.fem.sampler import data_degree
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State

# By dimension. Beyond these, Basix alone takes minutes and gigabytes to build the elements.
_HIGHEST_DEGREE = {2: 20, 3: 10}


class _Unstated(int):
    """A degree that the user did not choose."""


UNSTATED: int = _Unstated(1)


def degree_of(problem: Any) -> int:
    """The problem's own. Outside the loop, "auto" is 2."""
    return 2 if problem.degree == "auto" else int(problem.degree)


def family_of(problem: Any, degree: int) -> str:
    """The problem's own, but BDM in place of RT1 for a body of revolution.

    RT1 cannot hold 2πr σ even of a uniform flow, and on any mesh gives a third of it at the axis.
    """
    return "BDM" if problem.axisymmetric and degree == 1 else problem.family


class Elements(NamedTuple):
    """The element pair of a problem in one dimension, on a domain that may be bent."""

    family: str
    degree: int
    dim: int
    is_bent: bool = False

    @classmethod
    def of(cls, problem: Any, state: State, degree: int | None = None) -> Self:
        """Those with which a `MixedPoisson` is solved on a mesh, or would be at a degree."""
        degree = degree or degree_of(problem)
        return cls(family_of(problem, degree), degree, state.mesh.dim, bool(state.bend))

    def check(self) -> None:
        """Refuse a degree that would take very long, before any element is built."""
        if self.degree > (highest := _HIGHEST_DEGREE[self.dim]):
            raise ValueError(
                f"degree is {self.degree}, but may be at most {highest} in {self.dim}D. Lower the "
                "degree, and let the loop refine the mesh."
            )

    def count(self, mesh: OrderedMesh) -> int:
        """The unknowns on all ranks, without building the elements."""
        dim, potentials = self.dim, math.comb(self.degree - 1 + self.dim, self.dim)
        on_facet = math.comb(self.order - 2 + dim, dim - 1)
        fluxes = dim * math.comb(self.order - 1 + dim, dim) + on_facet * (self.family == "RT")
        inside = fluxes - (dim + 1) * on_facet + potentials
        return inside * mesh.cell_map.size_global + on_facet * mesh.facet_map.size_global

    @property
    def flux(self) -> Any:
        """The H(div) element."""
        return element(self.family, self.dim, self.degree)

    @property
    def broken(self) -> Any:
        """The same basis, with no continuity between cells."""
        return basix.ufl.element(self.family, self.flux.cell_type, self.degree, discontinuous=True)

    @property
    def potential(self) -> Any:
        """The DG element."""
        return element("DG", self.dim, self.degree - 1)

    @property
    def order(self) -> int:
        """The power of h at which the flux converges."""
        return self.degree + (self.family == "BDM")

    @property
    def data_degree(self) -> int:
        """The degree of the quadrature for data that varies within a cell.

        What it misses of the map of a bent domain widens every bracket, and four degrees more take
        that below the error of the elements. Tetrahedra have no small rules beyond degree 14.
        """
        plain = data_degree(self.degree)
        finer = min(2 * self.degree + 8, 30 if self.dim == 2 else 14)
        return max(plain, finer) if self.is_bent else plain

    @property
    def spare(self) -> int:
        """The degree of a weight for which that quadrature still gives exact energies."""
        return min(2 + self.data_degree - data_degree(self.degree), self.data_degree // 2)

    @property
    def cell_rule(self) -> Quadrature:
        """That quadrature."""
        return quadrature(self.dim, self.data_degree)

    @property
    def facet_rule(self) -> Quadrature:
        """The quadrature of boundary data."""
        return quadrature(self.dim - 1, self.data_degree)

    @property
    def boundary_degree(self) -> int:
        """The bounds take Dirichlet data for a polynomial of this degree, four above their own."""
        return self.order + 5

    @property
    def boundary_nodes(self) -> np.ndarray:
        """Its nodes on the reference facet, the corners first."""
        return element("Lagrange", self.dim - 1, self.boundary_degree).basix_element.points
