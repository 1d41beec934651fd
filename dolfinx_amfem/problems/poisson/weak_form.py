"""The weak form as UFL.

With the permeability's term it is the paper's discrete problem:

    (K⁻¹σ, τ) − (u, div τ) = (b, τ) − ⟨g, τ·n⟩,        −(div σ, v) = −(f, v).
"""

from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import div, dot, ds, dx

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.forms import abstract_mesh, abstract_space, placeholder
from dolfinx_amfem.fem.reference import element, sample_element
from dolfinx_amfem.fem.tabulated import Tabulated

from .load import Load
from .system import System


class WeakForm:
    """The symmetric mixed problem, summed over the terms of a system. Collective.

    σ·n is an essential condition where a facet is neither held nor open. Data of facets fits no
    space of cells, so the springs of `Blocks` are added to the matrix after assembly.

    Attributes:
        a: The bilinear form, in the trial functions `sigma`, `u` and the test functions `tau`, `v`.
        rows: For each coefficient, a row of values for each cell.
    """

    def __init__(self, system: System) -> None:
        self._system, elements = system, system.elements
        self.element = basix.ufl.mixed_element([elements.flux, elements.potential])
        space = abstract_space(self.element)
        (sigma, u), (tau, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        self.sigma, self.u, self.tau, self.v = sigma, u, tau, v
        self.rows: dict[ufl.Coefficient, np.ndarray] = {}
        self.a = -(u * div(tau) + div(sigma) * v) * dx
        for term in system.terms:
            term.add_weak_form(system, self)

    def linear(self, load: Load, potentials: np.ndarray) -> ufl.Form:
        """The right-hand side. `potentials` has the rows of a flux whose normal trace is g."""
        elements, n = self._system.elements, ufl.FacetNormal(abstract_mesh(self._system.mesh.dim))
        G = _coefficient("potentials", elements.flux)
        self.rows[G] = potentials
        L = -dot(G, n) * dot(self.tau, n) * ds - self.known("source", load.source) * self.v * dx
        if load.force is not None:
            L += dot(self.known("force", load.force, (elements.dim,)), self.tau) * dx
        return L

    def known(self, name: str, datum: Tabulated, shape: tuple[int, ...] = ()) -> ufl.Coefficient:
        """The coefficient for a datum whose values have a shape. Collective."""
        elements = self._system.elements
        if anywhere(self._system.mesh.comm, len(datum.varying)):
            space, rows = sample_element(elements.dim, elements.data_degree, shape), datum.at()
        else:
            space, rows = element("DG", elements.dim, 0, shape or None), datum.means
        self.rows[_coefficient(name, space)] = rows
        return _coefficient(name, space)


@cache
def _coefficient(name: str, space: Any) -> ufl.Coefficient:
    """The same on each level, so that the compiled form is found again."""
    return placeholder(space)
