"""The pair of elements, and the quadratures that go with it."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_amfem.fem.reference import Quadrature, element, quadrature
from dolfinx_amfem.fem.sampler import data_degree

# By dimension. Beyond these, Basix alone takes minutes and gigabytes to build the elements.
_HIGHEST_DEGREE = {2: 20, 3: 10}


class Elements(NamedTuple):
    """The element pair of a problem in one dimension."""

    family: str
    degree: int
    dim: int

    def check(self) -> None:
        """Refuse a degree that would take very long, before any element is built."""
        if self.degree > (highest := _HIGHEST_DEGREE[self.dim]):
            raise ValueError(
                f"degree is {self.degree}, but may be at most {highest} in {self.dim}D. Lower the "
                "degree, and let the loop refine the mesh."
            )

    @property
    def flux(self) -> Any:
        """The H(div) element."""
        return element(self.family, self.dim, self.degree)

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
        """The degree of the quadrature for data that varies within a cell."""
        return data_degree(self.degree)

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
