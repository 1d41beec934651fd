"""The energy that it takes to give a potential s the held values in full."""

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, largest, mean
from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.jumps import explain_jump, first_text
from dolfinx_amfem.problems.poisson.load import Fields
from dolfinx_amfem.problems.poisson.system import System, lagrange_of

from .descent import Descent, descend
from .lagrange import Lagrange


def lifting_energies(system: System, fields: Fields) -> np.ndarray:
    """In each owned cell the energy of a function that is g − s where g is held. Collective.

    It is a polynomial of `Elements.boundary_degree`, and zero away from the boundary.
    """
    (solution, s, is_pinned, _), mesh = fields, system.mesh
    assert solution is not None and s is not None and is_pinned is not None
    squares, nodes = np.zeros(mesh.num_owned), solution.load.nodes
    rows = np.flatnonzero(system.is_held | is_pinned)
    if nodes is None or not anywhere(mesh.comm, nodes[rows] != nodes[rows, :1]):
        return squares
    fine = Lagrange(system, system.elements.boundary_degree)
    values = nodes[rows] + solution.rises[rows, None]
    is_given, data = fine.average_on(rows, values)
    # In 3D two facets may agree at the ends of their edge, and differ between them.
    spread = largest(mesh.comm, values - mean(mesh.comm, values))
    noise = 1e-4 * spread + 1e-13 * (np.abs(values) + abs(solution.load.datum))
    jumps = system.slots[rows[(np.abs(data[fine.on_facets(rows)] - values) > noise).any(axis=1)]]
    if where := first_text(mesh.comm, [mesh.geometry.near_facet(slot) for slot in jumps[:1]]):
        raise ValueError(explain_jump(f"an edge of the facet at {where}"))

    is_near = is_given[fine.dofs].any(axis=1)
    if system.layers:
        is_near[system.layers.cells] = True
    cells = np.flatnonzero(is_near)
    dofs, energy = fine.dofs[cells], Energy(system, cells, fine.element.degree)
    table = basis(lagrange_of(mesh.dim, s.shape[1]), fine.element.basix_element.points)
    lifting = data[dofs] - s[cells] @ np.where(np.abs(table) < 1e-13, 0, table).T
    lifting *= is_given[dofs]
    w = fine.add_up(dofs, lifting) / np.maximum(fine.add_up(dofs, np.ones(1)), 1)
    if system.layers:  # a layer follows its sides, and their nodes stay as they are
        fine.extend(w, np.zeros(system.layers.count), fine.add_up(fine.dofs, np.ones(1)) == 0)

    # A few steps spread the lifting from the boundary nodes over the cells that it has.
    is_free = ~is_given & (fine.add_up(np.delete(fine.dofs, cells, axis=0), np.ones(1)) == 0)
    is_free &= fine.add_up(fine.on_facets(np.flatnonzero(system.is_stiff)), np.ones(1)) == 0
    is_free &= fine.add_up(fine.in_layers, np.ones(1)) == 0
    diagonal = fine.add_up(dofs, energy.matrices(diagonal=True))
    scaling = np.divide(1, diagonal, out=np.zeros(fine.size), where=is_free)

    def times(values: np.ndarray) -> np.ndarray:
        return fine.share(energy.times(dofs, values))

    residual = -times(w)
    w = descend(fine, times, scaling.__mul__, Descent(w, residual, -fine.dot(w, residual))).s
    lifted = Fields(None, w[dofs], is_pinned, w[fine.in_layers])
    squares[cells] = energy.products(lifted, lifted)[1].clip(0)
    return squares
