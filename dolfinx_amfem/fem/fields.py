"""Between DOLFINx functions and arrays with a row of coefficients for each ordered cell."""

import math
from functools import cache
from itertools import permutations
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.mesh.domain import Domain, space_of, state_of
from dolfinx_amfem.mesh.geometry import Cells

from .reference import barycentric, element

_ALL = slice(None)
_blanks: WeakKeyDictionary[Domain, dict[Any, fem.Function]] = WeakKeyDictionary()


def zero_function(domain: Domain, element: Any, name: str) -> fem.Function:
    """A new function of this `element` and `name` on `domain.mesh`. Collective."""
    if domain.mesh.comm.size == 1:
        return fem.Function(space_of(domain, element), name=name)
    # Under MPI a new vector takes two communicators, and a copy none.
    if element not in (blanks := _blanks.setdefault(domain, {})):
        blanks[element] = fem.Function(space_of(domain, element))
    function = blanks[element].copy()
    function.name = name
    return function


def as_function(domain: Domain, element: Any, rows: np.ndarray, name: str) -> fem.Function:
    """The function `name` on `domain.mesh`, with `rows` for the owned cells. Collective.

    A row is laid out as FFCx's kernels take it: the components of a blocked element node by node,
    and the parts of a mixed element in turn.
    """
    space, owned = space_of(domain, element), state_of(domain).mesh.num_owned
    rows = rows[:owned].reshape(owned, element.dim)
    if (host := state_of(domain).host) and host.corners is not None:
        rows = _relabel(element, rows, np.argsort(host.corners, axis=1))
        rows = _transformed(space, "Tt_inv_apply", rows)
    function = zero_function(domain, element, name)
    function.x.array[_owned_dofs(space)] = rows
    function.x.scatter_forward()
    return function


def as_rows(domain: Domain, function: fem.Function) -> np.ndarray:
    """The coefficients of a function on `domain.mesh`, for owned and ghost cells. Collective."""
    space, state = function.function_space, state_of(domain)
    if space.mesh is not domain.mesh:
        raise ValueError(f"The Function {function.name!r} does not live on domain.mesh.")
    if state.host and state.host.corners is not None:
        rows = _relabel(function.ufl_element(), own_rows(function), state.host.corners)
    else:
        rows = function.x.array[_owned_dofs(space)]
    return state.mesh.with_ghosts(rows)


def own_rows(function: fem.Function, cells: Cells = _ALL) -> np.ndarray:
    """The coefficients on owned cells, in the mesh's own order of corners. Collective."""
    space = function.function_space
    return _transformed(space, "Tt_apply", function.x.array[_owned_dofs(space, cells)], cells)


def owned_values(function: fem.Function) -> np.ndarray:
    """The value of a scalar DG0 function on each owned cell."""
    element = function.ufl_element() if isinstance(function, fem.Function) else None
    if element is None or element.embedded_superdegree != 0 or function.ufl_shape:
        raise TypeError('The indicators must be a scalar Function in the space ("DG", 0).')
    space = function.function_space
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    return function.x.array[space.dofmap.list[:owned].ravel()].astype(float, copy=False)


def cellwise(domain: Domain, values: np.ndarray, name: str) -> fem.Function:
    """The DG0 function `name` on `domain.mesh`, with `values` on the owned cells. Collective."""
    return as_function(domain, element("DG", state_of(domain).mesh.dim, 0), values, name)


def root_of_sum(domain: Domain, squares: np.ndarray) -> float:
    """The root of a sum over the owned cells of all ranks, which must be finite."""
    result = math.sqrt(comm_of(domain.mesh).allreduce(squares.sum()))
    if not math.isfinite(result):
        raise ValueError("The error estimate is not finite. Rescale the data or the mesh.")
    return result


def _owned_dofs(space: fem.FunctionSpace, cells: Cells = _ALL) -> np.ndarray:
    topology, size = space.mesh.topology, space.dofmap.bs
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local][cells]
    if size == 1:
        return nodes
    return (size * nodes[..., None] + np.arange(size)).reshape(len(nodes), size * nodes.shape[1])


def _transformed(
    space: fem.FunctionSpace, transformation: str, rows: np.ndarray, cells: Cells = _ALL
) -> np.ndarray:
    """Apply one of DOLFINx's transformations of degrees of freedom, perhaps in place."""
    if not space.element.needs_dof_transformations:
        return rows
    space.mesh.topology.create_entity_permutations()
    if len(rows) == 0:  # DOLFINx divides by the number of cells
        return rows
    element = space.ufl_element()
    if element.is_mixed:
        parts = np.split(rows, np.cumsum([part.dim for part in element.sub_elements[:-1]]), axis=1)
        return np.hstack(
            [
                _transformed(space.sub(i), transformation, p.copy(), cells)
                for i, p in enumerate(parts)
            ]
        )
    orientations = space.mesh.topology.get_cell_permutation_info()[cells][: len(rows)]
    getattr(space.element, transformation)(rows.reshape(-1), orientations, element.block_size)
    return rows


def _relabel(element: Any, rows: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The coefficients of the same polynomials once corner i is the former `corners[:, i]`."""
    count = corners.shape[1]
    matrices = {order: _relabelling(element, order) for order in permutations(range(count))}
    if element.dim == 1 and all(matrix == 1 for matrix in matrices.values()):
        return rows
    digits = count ** np.arange(count)
    codes, result = corners @ digits, np.empty_like(rows)
    for order, matrix in matrices.items():
        if (chosen := np.flatnonzero(codes == digits @ order)).size:
            result[chosen] = rows[chosen] @ matrix
    return result


@cache
def _relabelling(element: Any, order: tuple[int, ...]) -> np.ndarray:
    if element.is_mixed:
        from scipy.linalg import block_diag

        return block_diag(*(_relabelling(part, order) for part in element.sub_elements))
    if element.is_quadrature or element.basix_element.interpolation_nderivs:
        raise ValueError(f"The element {element} is not supported. Interpolate into a DG space.")
    reference = element.basix_element
    vertices = basix.geometry(reference.cell_type)[list(order)]
    values = reference.tabulate(0, barycentric(reference.points) @ vertices)[0]
    J = np.tile((vertices[1:] - vertices[0]).T, (len(values), 1, 1))
    values = reference.pull_back(values, J, np.linalg.det(J), np.linalg.inv(J))
    matrix = values.transpose(1, 2, 0).reshape(reference.dim, -1) @ reference.interpolation_matrix.T
    # Exact zeros keep the flux through one facet free of the rounding in the others.
    return np.kron(np.where(np.abs(matrix) < 1e-12, 0.0, matrix), np.eye(element.block_size))
