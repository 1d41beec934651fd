"""The discrete j-forms on one mesh, with their mass and stiffness matrices."""

from contextlib import ExitStack
from functools import cache, cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from ufl import dx, inner

from dolfinx_amfem.core.parallel import sum_over_ranks
from dolfinx_amfem.fem.forms import (
    Spaces,
    abstract_space,
    bind,
    integrate,
    owned_vector,
    placeholder,
)
from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.fem.sparse import assembled_matrix
from dolfinx_amfem.mesh.domain import Domain, space_of, state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .algebra import add_to_diagonal
from .calculus import Complex
from .topology import Layout


class Setting(NamedTuple):
    """What the spaces of one computation share.

    Attributes:
        stack: It destroys the matrices.
        is_plain: Whether DOLFINx assembles them. To build them from arrays is a third quicker.
    """

    stack: ExitStack
    mesh: OrderedMesh
    layout: Layout
    spaces: Spaces
    is_plain: bool


def spaces_for(domain: Domain, forms: Complex) -> Spaces:
    """The spaces of one computation. The domain keeps only that of u, for the results."""
    spaces, element = Spaces(state_of(domain).mesh.mesh), forms.element(forms.k)
    if not state_of(domain).host:
        spaces[element] = space_of(domain, element)
    return spaces


class _Terms(NamedTuple):
    mass: ufl.Form
    stiffness: ufl.Form | None
    coupling: ufl.Form | None
    load: ufl.Form | None


@cache
def _terms(forms: Complex, j: int) -> _Terms:
    """(u, v), (du, dv), (dσ, v) and (f, v), for a j-form v."""
    space = abstract_space(forms.element(j))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    sigma = ufl.TrialFunction(abstract_space(forms.element(max(j - 1, 0))))
    return _Terms(
        mass=inner(u, v) * dx,
        stiffness=inner(forms.d(j, u), forms.d(j, v)) * dx if j < forms.dim else None,
        coupling=inner(forms.d(j - 1, sigma), v) * dx if j > 0 else None,
        load=inner(placeholder(forms.source_element), v) * dx if j == forms.k else None,
    )


class Space:
    """The `j`-forms of `forms` that meet the essential conditions of `setting`. All is collective.

    Attributes:
        dofs: The dofs of each owned and ghost cell.
        size: How many dofs this rank owns.
        is_free: Whether each owned or ghost dof is unconstrained.
        bodies: The body of each owned dof.
        lengths: ℓ for each owned dof.
    """

    def __init__(self, setting: Setting, forms: Complex, j: int) -> None:
        self.setting, self.element, self.terms = setting, forms.element(j), _terms(forms, j)
        space, layout, dim = setting.spaces[self.element], setting.layout, forms.dim
        self.dofs, self.index_map = space.dofmap.list, space.dofmap.index_map
        self.size = self.index_map.size_local

        on_facets = np.array(self.element.entity_closure_dofs[dim - 1], np.intp)
        cells, facets = np.divmod(layout.essential, dim + 1)
        is_fixed = np.zeros(self.size + self.index_map.num_ghosts)
        is_fixed[self.dofs[cells[:, None], on_facets[facets]]] = 1
        self.is_free = sum_over_ranks(self.index_map, is_fixed) == 0
        self.bodies = self.spread(layout.bodies)
        self.lengths = layout.lengths[self.bodies]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each owned dof its entry of `values`, which are by cell or shaped like `dofs`."""
        result = np.empty(len(self.is_free), values.dtype)
        result[self.dofs] = values if values.ndim == 2 else values[:, None]
        return result[: self.size]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Owned dofs as a row for each owned and ghost cell."""
        vector = la.vector(self.index_map)
        vector.array[: self.size] = values
        vector.scatter_forward()
        return vector.array[self.dofs]

    @cached_property
    def condition(self) -> fem.DirichletBC:
        """The essential condition, for DOLFINx's assembler."""
        zero = fem.Function(self.setting.spaces[self.element])
        return fem.dirichletbc(zero, np.flatnonzero(~self.is_free).astype(np.int32))

    @cached_property
    def mass(self) -> PETSc.Mat:
        """(u, v), with a unit diagonal at the constrained dofs."""
        if not self.setting.is_plain:
            return self._from_arrays(self.terms.mass)
        form = bind(self.terms.mass, self.setting.spaces)
        matrix = own(self.setting.stack, assemble_matrix(form, bcs=[self.condition]))
        matrix.assemble()
        return matrix

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        """(du, dv), with the pattern of `mass` and the same unit diagonal."""
        if self.terms.stiffness is not None and not self.setting.is_plain:
            return self._from_arrays(self.terms.stiffness)
        matrix = own(self.setting.stack, self.mass.duplicate())
        if self.terms.stiffness is not None:
            form = bind(self.terms.stiffness, self.setting.spaces)
            assemble_matrix(matrix, form, bcs=[self.condition]).assemble()
        return matrix

    def load(self, source: np.ndarray) -> np.ndarray:
        """(f, v) for the rows of f, if these are the k-forms."""
        form = self.terms.load
        assert form is not None
        rows = {form.coefficients()[0]: source}
        if self.setting.is_plain:
            load = owned_vector(bind(form, self.setting.spaces, rows))
        else:
            local = self._on_cells(form, rows)
            load = np.bincount(self.dofs[: len(local)].ravel(), local.ravel(), len(self.is_free))
            load = sum_over_ranks(self.index_map, load.astype(float, copy=False))
        return load[: self.size] * self.is_free[: self.size]

    def _on_cells(self, form: ufl.Form, rows: dict[ufl.Coefficient, np.ndarray]) -> np.ndarray:
        mesh = self.setting.mesh
        slots = (mesh.dim + 1) * np.arange(mesh.num_owned)
        return integrate(mesh.comm, form, (mesh.geometry.nodes, mesh.geometry.x), slots, rows)

    def _from_arrays(self, form: ufl.Form) -> PETSc.Mat:
        stack, mesh, local = self.setting.stack, self.setting.mesh, self._on_cells(form, {})
        cells, places = np.nonzero(~self.is_free[self.dofs[: mesh.num_owned]])
        local[cells, places] = local[cells, :, places] = 0
        matrix = assembled_matrix(stack, mesh, self.index_map, self.dofs, local)
        add_to_diagonal(matrix, 1.0 - self.is_free[: self.size])
        return matrix
