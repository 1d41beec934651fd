"""The symbols that residual indicators are written in, and their assembly on arrays."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from ufl import dot, dS, ds, sqrt

from dolfinx_amfem.fem.forms import abstract_mesh, abstract_space, integrate, placeholder
from dolfinx_amfem.fem.reference import barycentric, basis, element, projection
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.load import Discrete
from dolfinx_amfem.problems.poisson.system import System


@cache
class Symbols:
    """The paper's quantities, in the coordinates in which K is 1.

    Args:
        elements: The elements.
        is_tensor: Whether K is a matrix.
        is_forced: Whether there is a body force.
        varies: Whether one of the two varies within a cell.

    Attributes:
        T: The DG0 test function, which picks a cell.
        h: The paper's h_T, the root of the cell's measure.
        k: The geometric mean of K's eigenvalues.
        size: h in those coordinates.
        across: The length of the normal n there.
        w: K⁻¹σ_h − b, which is −∇u for the exact flux. Where it is no polynomial, its projection.
        g: The data of a boundary facet, as the trace of a polynomial on its cell.
        transfer: The h of a film on that facet; infinite if it is held.
        inside: The measure of interior facets, as `outside` is that of the boundary.
    """

    def __init__(self, elements: Elements, is_tensor: bool, is_forced: bool, varies: bool) -> None:
        self.elements, self.is_tensor, self.degree = elements, is_tensor, elements.degree
        dim, self.constant = elements.dim, element("DG", elements.dim, 0)
        self.n = ufl.FacetNormal(abstract_mesh(dim))
        self.T = ufl.TestFunction(abstract_space(self.constant))
        of_K = element("DG", dim, 0, (dim, dim)) if is_tensor else self.constant
        self.sigma, self.u = placeholder(elements.flux), placeholder(elements.potential)
        self.K, self.K_inv = placeholder(of_K), placeholder(of_K)
        self.b = placeholder(element("DG", dim, 0, (dim,)))
        self.g = placeholder(element("DG", dim, self.degree + 2))
        self.h, self.k, self.transfer = (placeholder(self.constant) for _ in range(3))
        self.w = self.K_inv * self.sigma - self.b if is_forced else self.K_inv * self.sigma
        if varies:
            self.w = placeholder(element("DG", dim, self.degree, (dim,)))
        self.size = self.h / sqrt(self.k)
        self.across = sqrt(dot(self.n, self.K * self.n)) if is_tensor else sqrt(self.K)
        self.inside, self.outside = dS(degree=2 * self.degree), ds(degree=2 * self.degree + 4)


class Indicators:
    """The three squared indicators of a solution while they are summed. Its methods are collective.

    Attributes:
        values: A row for each cell, for the coefficients of the forms.
        jumps: For each owned cell, like `curls` and `oscillation`.
    """

    def __init__(self, system: System, solution: Discrete, varies: bool) -> None:
        self.system, self.solution = system, solution
        mesh, medium, force = system.mesh, system.medium, solution.load.force
        is_tensor, volumes = medium.resistance.means.shape[1] > 1, mesh.geometry.volumes
        self.symbols = s = Symbols(system.elements, is_tensor, force is not None, varies)
        self.values: dict[ufl.Coefficient, Any] = {
            s.sigma: solution.flux,
            s.u: solution.potential,
            s.K: medium.permeability.means,
            s.K_inv: medium.resistance.means,
            s.b: force and force.means,
            s.h: np.sqrt(volumes) if mesh.dim == 2 else np.cbrt(volumes),
            s.k: medium.k_mean,
        }
        self.jumps, self.curls, self.oscillation = np.zeros((3, mesh.num_owned))

    def in_cells(self, form: ufl.Form) -> np.ndarray:
        """A form's value on each owned cell."""
        mesh = self.system.mesh
        return self._assemble(form, (mesh.dim + 1) * np.arange(mesh.num_owned, dtype=np.int32), {})

    def across_facets(self, form: ufl.Form) -> np.ndarray:
        """The same for a form on the interior facets, but for layers."""
        slots, layers = self.system.mesh.geometry.facet_slots, self.system.layers
        is_plain = slots[:, 0] != slots[:, 1]
        if layers:
            is_plain[self.system.mesh.geometry.cell_facets.ravel()[layers.slots]] = False
        return self._assemble(form, slots.compress(is_plain, axis=0), {})

    def on_boundary(self, form: ufl.Form, rows: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The same for a form on some boundary facets, with g at their quadrature points."""
        system, s = self.system, self.symbols
        slots, lifted = system.slots[rows], np.empty((len(rows), s.g.ufl_element().dim))
        for facet in range(system.mesh.dim + 1):
            chosen = slots % (system.mesh.dim + 1) == facet
            lifted[chosen] = g[chosen] @ _lifting(system.elements, facet)
        transfers = np.where(system.is_held[rows], np.inf, system.transfers.means[rows])
        return self._assemble(form, slots, {s.g: lifted, s.transfer: transfers})

    @cached_property
    def boundary_potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """The held and the open facets, and the potential that the solution has on them."""
        system, solution = self.system, self.solution
        rows = np.flatnonzero(system.is_held | system.is_open)
        given = solution.load.potentials.at(rows) + solution.rises[rows, None]
        return rows, given + system.drops(solution)[rows]

    def _assemble(self, form: ufl.Form, slots: np.ndarray, per_slot: Any) -> np.ndarray:
        mesh, geometry = self.system.mesh, self.system.mesh.geometry
        values = integrate(
            mesh.comm, form, (geometry.nodes, geometry.x), slots, self.values, per_slot
        )
        return mesh.by_cell(slots.ravel(), values.ravel())[: mesh.num_owned]


@cache
def _lifting(elements: Elements, facet: int) -> np.ndarray:
    """From values on a facet to a polynomial on the cell whose trace is their projection."""
    lifted, on_facet = (element("DG", elements.dim - i, elements.degree + 2) for i in (0, 1))
    points, weights = elements.facet_rule
    shadows = np.delete(barycentric(lifted.basix_element.points), facet, axis=1)[:, 1:]
    return projection(basis(on_facet, points), weights) @ basis(on_facet, shadows.copy()).T
