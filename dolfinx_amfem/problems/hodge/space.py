"""The discrete j-forms on one mesh, with their mass and stiffness matrices."""

from contextlib import ExitStack
from functools import cache, cached_property
from typing import Any, NamedTuple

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
from .kinds import kind_of
from .topology import Layout
from .weights import Weight, Weights


class Setting(NamedTuple):
    """What the spaces of one computation share.

    Attributes:
        stack: It destroys the matrices.
        is_plain: Whether DOLFINx assembles them. To build them from arrays is quicker.
    """

    stack: ExitStack
    mesh: OrderedMesh
    layout: Layout
    spaces: Spaces
    weights: Weights
    is_plain: bool


def spaces_for(domain: Domain, forms: Complex) -> Spaces:
    """The spaces of one computation. The domain keeps only that of u, for the results."""
    spaces, element = Spaces(state_of(domain).mesh.mesh), forms.element(forms.k)
    if not state_of(domain).host:
        spaces[element] = space_of(domain, element)
    return spaces


class _Term(NamedTuple):
    """A form with its weight W and its source f, either of which it may lack."""

    form: ufl.Form
    W: Any
    f: Any


@cache
def _term(forms: Complex, j: int, name: str, of_weight: Any) -> _Term:
    """(Wu, v), (W du, dv), (W dσ, v) or (Wf, v), for a j-form v and the element of W."""
    space, f = abstract_space(forms.element(j)), None
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if name == "stiffness":
        u, v = forms.d(j, u), forms.d(j, v)
    elif name == "coupling":
        u = forms.d(j - 1, ufl.TrialFunction(abstract_space(forms.element(j - 1))))
    elif name == "load":
        u = f = placeholder(forms.source_element)
    W = None if of_weight is None else placeholder(of_weight)
    return _Term(inner(u if W is None else W * u, v) * dx, W, f)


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
        self.setting, self.element, self.forms, self.j = setting, forms.element(j), forms, j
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
        return self._matrix("mass")

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        """(du, dv), with the pattern of `mass` and the same unit diagonal; zero for n-forms."""
        if self.j == self.forms.dim:
            return own(self.setting.stack, self.mass.duplicate())
        return self._matrix("stiffness")

    def coupling(self, before: "Space") -> PETSc.Mat:
        """(dσ, v), for σ in the space `before` this one."""
        if self.j == self.forms.dim:  # a density times a value needs no weight
            form = bind(_term(self.forms, self.j, "coupling", None).form, self.setting.spaces)
        else:
            form = self._bound("coupling")
        return self._assembled(form, [before.condition, self.condition])

    def load(self, source: np.ndarray) -> np.ndarray:
        """(f, v) for the rows of f, if these are the k-forms."""
        if self.setting.is_plain:
            return owned_vector(self._bound("load", source)) * self.is_free[: self.size]
        return self.summed(self._on_cells("load", source))

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The load that has these parts on the owned cells."""
        load = np.bincount(self.dofs[: len(local)].ravel(), local.ravel(), len(self.is_free))
        load = sum_over_ranks(self.index_map, load.astype(float, copy=False))
        return load[: self.size] * self.is_free[: self.size]

    def _weight(self, name: str) -> Weight:
        proxy = self.forms.proxy(self.j + 1) if name == "stiffness" else self.forms.unknown(self.j)
        return self.setting.weights[proxy]

    def _bound(self, name: str, source: np.ndarray | None = None) -> fem.Form:
        weight, cells = self._weight(name), np.arange(len(self.dofs))
        form, W, f = _term(self.forms, self.j, name, weight.element(weight.varies))
        return bind(form, self.setting.spaces, {W: weight.rows(cells, weight.varies), f: source})

    def _assembled(self, form: fem.Form, conditions: list[fem.DirichletBC]) -> PETSc.Mat:
        matrix = own(self.setting.stack, assemble_matrix(form, bcs=conditions))
        matrix.assemble()
        return matrix

    def _on_cells(self, name: str, source: np.ndarray | None = None) -> np.ndarray:
        """The local tensors. Only the cells in which the weight varies pay for its samples."""
        mesh, weight, parts = self.setting.mesh, self._weight(name), []
        for cells, is_sampled in weight.parts(mesh.num_owned):
            values = weight.rows(cells, is_sampled)
            if source is None and not is_sampled:
                kind = kind_of(self.forms, self.j, name == "stiffness")
                local = kind.products(mesh, cells, values[:, 0])
            else:
                form, W, f = _term(self.forms, self.j, name, weight.element(is_sampled))
                rows = {} if source is None else {f: source}, {W: values}
                geometry, slots = (mesh.geometry.nodes, mesh.geometry.x), (mesh.dim + 1) * cells
                local = integrate(mesh.comm, form, geometry, slots, *rows)
            parts.append((cells, local))
        if len(parts) > 1:
            local = np.empty((mesh.num_owned, *local.shape[1:]))
            for cells, part in parts:
                local[cells] = part
        return local

    def _matrix(self, name: str) -> PETSc.Mat:
        if self.setting.is_plain:
            return self._assembled(self._bound(name), [self.condition])
        stack, mesh, local = self.setting.stack, self.setting.mesh, self._on_cells(name)
        cells, places = np.nonzero(~self.is_free[self.dofs[: mesh.num_owned]])
        local[cells, places] = local[cells, :, places] = 0
        matrix = assembled_matrix(stack, mesh, self.index_map, self.dofs, local)
        add_to_diagonal(matrix, 1.0 - self.is_free[: self.size])
        return matrix
