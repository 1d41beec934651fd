"""UFL forms that are compiled once, for no mesh in particular, and run on rows of coefficients.

DOLFINx's assembler wants a `Function` for each coefficient. Data that is given facet by facet fits
no space of cells, and each space costs a dofmap on each mesh.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from dolfinx_amfem.core.cache import compile_safely
from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.compat import bind_form
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.build import coordinate_element

_POSITIONS = (
    ufl.classes.SpatialCoordinate,
    ufl.classes.CellOrigin,
    ufl.classes.FacetOrigin,
    ufl.classes.CellVertices,
)
_compiled: dict[Hashable, Any] = {}


@cache
def abstract_mesh(dim: int) -> ufl.Mesh:
    """The mesh that forms are written on."""
    return ufl.Mesh(coordinate_element(dim))


def abstract_space(element: Any) -> ufl.FunctionSpace:
    """The space of an element on the abstract mesh."""
    return ufl.FunctionSpace(abstract_mesh(element.cell.topological_dimension), element)


def placeholder(element: Any) -> ufl.Coefficient:
    """A coefficient whose values are given later."""
    return ufl.Coefficient(abstract_space(element))


def once[T](comm: MPI.Intracomm, key: Hashable, make: Callable[[], T]) -> T:
    """The result of `make`, kept by `key`. If any rank of `comm` lacks it, all call `make`."""
    if anywhere(comm, key not in _compiled):
        _compiled.setdefault(key, make())
    return _compiled[key]


def compile_form(comm: MPI.Intracomm, form: ufl.Form) -> Any:
    """Compile an abstract form. Collective."""

    def make(comm: MPI.Intracomm, options: dict[str, Any]) -> Any:
        return fem.compile_form(comm, form, jit_options=options)

    return once(comm, form, lambda: compile_safely(comm, form.signature(), make))


class Spaces(dict[Any, fem.FunctionSpace]):
    """The spaces of an ordered mesh by element. The first look-up builds one, and is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    def __missing__(self, element: Any) -> fem.FunctionSpace:
        return self.setdefault(element, fem.functionspace(self.mesh, element))


def bind(
    form: ufl.Form,
    spaces: Spaces,
    rows: Mapping[ufl.Coefficient, np.ndarray | None] | None = None,
    boundary: Mapping[int, np.ndarray] | None = None,
) -> fem.Form:
    """An abstract form with a test function, made ready for DOLFINx's assembler. Collective.

    Args:
        form: The form.
        spaces: Those of the mesh to assemble on.
        rows: For each coefficient of the form, a row for each owned and ghost cell; None for zero.
        boundary: For each number i in a `ds(i)` of the form, its slots of owned cells.
    """
    functions = {c: fem.Function(spaces[c.ufl_element()]) for c in form.coefficients()}
    for coefficient, function in functions.items():
        dofs, width = function.function_space.dofmap.list, function.function_space.dofmap.bs
        if (given := (rows or {})[coefficient]) is not None:
            function.x.array.reshape(-1, width)[dofs] = given.reshape(*dofs.shape, width)
    tagged, corners = {}, spaces.mesh.topology.dim + 1
    if boundary and form.integrals_by_type("exterior_facet"):
        tagged[fem.IntegralType.exterior_facet] = [
            (i, np.column_stack(np.divmod(slots, corners)).astype(np.int32).ravel())
            for i, slots in sorted(boundary.items())
        ]
    arguments = [spaces[argument.ufl_element()] for argument in form.arguments()]
    return bind_form(compile_form(comm_of(spaces.mesh), form), arguments, functions, tagged)


def owned_vector(form: fem.Form) -> np.ndarray:
    """The owned entries of a linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def address(module: Any, compiled: Any) -> int:
    """The address of the kernel of a compiled integral or expression."""
    return int(module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))


def integrate(
    comm: MPI.Intracomm,
    form: ufl.Form,
    geometry: tuple[np.ndarray, np.ndarray],
    slots: np.ndarray,
    per_cell: Mapping[ufl.Coefficient, np.ndarray],
    per_slot: Mapping[ufl.Coefficient, np.ndarray] | None = None,
) -> np.ndarray:
    """The local tensors of a form with one kind of integral, on an ordered mesh. Collective.

    The form may hold no Constant, no position and no tag. Users' forms go to DOLFINx's assembler.

    Args:
        comm: The communicator to compile on.
        form: The form.
        geometry: The cells and the coordinates.
        slots: One slot for each cell or boundary facet, or two for each interior facet.
        per_cell: Coefficients with a row for each cell.
        per_slot: Coefficients with a row for each of `slots`.
    """
    _check(form, slots.ndim)
    compiled, (cells, x) = compile_form(comm, form), geometry
    ufcx, sides = compiled.ufcx_form, slots.ndim
    shape = [sides * argument.ufl_element().dim for argument in form.arguments()]
    results = np.zeros((len(slots), *shape))
    if ufcx.form_integrals == compiled.module.ffi.NULL:  # the integrand vanishes
        return results
    rows, table = [], np.empty((ufcx.num_coefficients, 3), np.int64)
    for k in range(len(table)):
        coefficient = form.coefficients()[ufcx.original_coefficient_positions[k]]
        by_slot = coefficient not in per_cell
        given = (per_slot or {})[coefficient] if by_slot else per_cell[coefficient]
        size = (len(slots if by_slot else cells), coefficient.ufl_element().dim)
        rows.append(np.ascontiguousarray(given, float).reshape(size))
        table[k] = rows[-1].ctypes.data, size[1], by_slot
    mesh_loops(cells.shape[1] - 1).integrate(
        kernel=address(compiled.module, ufcx.form_integrals[0]),
        count=len(slots),
        sides=sides,
        slots=np.ascontiguousarray(slots, np.int32),
        cells=cells,
        x=x,
        num_coefficients=len(table),
        coefficients=table,
        w=np.empty(sides * table[:, 1].sum()),
        width=int(np.prod(shape)),
        results=results,
    )
    return results


@cache
def _check(form: ufl.Form, sides: int) -> None:
    """Refuse what `integrate` would get wrong: it runs one kernel, on cells moved to the origin."""
    kinds = {integral.integral_type() for integral in form.integrals()}
    allowed = [{"interior_facet"}] if sides == 2 else [{"cell"}, {"exterior_facet"}]
    faults = {
        f"integrals of the kinds {sorted(kinds)} for {sides} side(s)": kinds
        not in [set(), *allowed],
        "a tag": any(integral.subdomain_id() != "everywhere" for integral in form.integrals()),
        "a Constant": form.constants(),
        "a position": any(extract_type(form, kind) for kind in _POSITIONS),
    }
    if found := [name for name, is_there in faults.items() if is_there]:
        raise ValueError(
            f"integrate cannot take a form with {' and '.join(found)}. Split the form and pass "
            "data as coefficients, or use DOLFINx's assembler."
        )
