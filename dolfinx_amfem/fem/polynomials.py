"""Piecewise polynomials of an earlier mesh, evaluated in the cells of a later one."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.compat import cell_type_names
from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.mesh.bend_host import shape_of
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.shapes import SIMPLICES

from .evaluation import values_in_cells
from .reference import barycentric, barycentric_monomials, element


@dataclass(frozen=True)
class Polynomials:
    """A DG field on the owned cells of a mesh; if those are curved, on the straight ones beneath.

    Attributes:
        rows: Its coefficients: (cells, nodes, components).
    """

    mesh: Mesh
    degree: int
    rows: np.ndarray

    @classmethod
    def of(cls, function: fem.Function) -> Self:
        """An exact copy of a function, pulled back by its Piola map if it has one. Collective."""
        mesh, degree = function.function_space.mesh, function.ufl_element().embedded_superdegree
        if degree > 0 and (shape := cell_type_names(mesh)[0]) not in SIMPLICES:
            raise ValueError(
                f"The Function {function.name!r} varies within {shape} cells, which a Domain "
                "splits. Give it in DG0, or create it on domain.mesh."
            )
        nodes = barycentric(element("DG", mesh.topology.dim, degree).basix_element.points)
        cells = np.arange(len(shape_of(mesh).roots))
        values = values_in_cells(function, cells, nodes, straight=True)
        return cls(mesh, degree, values.reshape(*values.shape[:2], math.prod(function.ufl_shape)))

    def gradient(self) -> Self:
        """The derivatives of each component in turn, by the straight coordinates."""
        dim = self.mesh.topology.dim
        degree = max(self.degree - 1, 0)
        nodes = element("DG", dim, degree).basix_element.points
        table = element("DG", dim, self.degree).basix_element.tabulate(1, nodes)[1:, ..., 0]
        inverses = np.linalg.inv(shape_of(self.mesh).straight.jacobians())
        changes = self.rows - self.rows[:, :1]  # a large mean would cost digits
        rows = np.einsum("aqi,ciw,cab->cqwb", table, changes, inverses, optimize=True)
        return type(self)(self.mesh, degree, rows.reshape(*rows.shape[:2], rows.shape[2] * dim))

    def evaluate(self, domain: Domain, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values (cells, points, components) at reference `points` of `cells` of `domain`.

        Collective.
        """
        mesh = state_of(domain).mesh
        sources = state_of(domain).lineage.cells_in(self.mesh, mesh)
        if sources is None:
            raise ValueError(
                "A Function lives on a mesh that this domain does not come from. Create it on "
                "domain.mesh, before or after refining."
            )
        sources, rows = sources[cells], self.rows
        corners = shape_of(self.mesh).straight.corners()
        if mesh.comm.size > 1:
            wanted = sources
            sources = wanted - self.mesh.topology.index_map(mesh.dim).local_range[0]
            far = np.flatnonzero((sources < 0) | (sources >= len(rows)))
            wanted, places = np.unique(wanted[far], return_inverse=True)
            sources[far], lookup = len(rows) + places, Lookup(mesh.comm, len(rows), wanted)
            rows, corners = (np.concatenate([array, lookup(array)]) for array in (rows, corners))
        if self.degree == 0:
            return np.broadcast_to(
                rows.take(sources, axis=0), (len(cells), len(points), rows.shape[2])
            )
        factors, to_monomials = barycentric_monomials(mesh.dim, self.degree)
        coefficients = np.tensordot(rows, to_monomials, (1, 1)).transpose(0, 2, 1)
        values = np.empty((len(cells), len(points), rows.shape[2]))
        mesh_loops(mesh.dim).evaluate_polynomials(
            count=len(cells),
            nodes=mesh.geometry.nodes.take(cells, axis=0),
            x=mesh.geometry.x,
            source=sources,
            corners=corners,
            coefficients=np.ascontiguousarray(coefficients),
            terms=len(factors),
            degree=self.degree,
            factors=factors,
            width=rows.shape[2],
            num_points=len(points),
            points=barycentric(points),
            values=values,
        )
        return values
