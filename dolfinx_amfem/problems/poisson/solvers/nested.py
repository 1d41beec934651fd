"""Start the iteration on a mesh from the solution on an earlier one."""

import numpy as np

from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import on_facet, quadrature
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.load import Discrete, Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import traces


def first_traces(coarse: System, earlier: Discrete, system: System, load: Load) -> np.ndarray:
    """The moments of the earlier post-processed potential on the facets. Collective.

    It has the degree of the flux's order: one more would save no iteration. The two sides of a
    facet are averaged by their permeability.

    Args:
        coarse: The system of an earlier level.
        earlier: A solution of it.
        system: The system of this level.
        load: The load to be solved for, whose datum may differ.
    """
    mesh, elements = system.mesh, system.elements
    distance = Distance(coarse, degree=coarse.elements.order)
    rows = distance.best_potentials(earlier) + (earlier.load.datum - load.datum)
    potential = Polynomials(coarse.mesh.mesh, distance.degree, rows[..., None])
    degree = 2 * elements.order - 1
    points = quadrature(mesh.dim - 1, degree).points
    points = np.concatenate([on_facet(points, facet) for facet in range(mesh.dim + 1)])
    values = potential.evaluate(system.domain, np.arange(len(mesh.cells)), points)
    to_moments = traces(elements, degree).moments
    means = np.empty((mesh.facet_map.size_local, to_moments.shape[1]))
    mesh_loops(mesh.dim).average_slots(
        count=len(means),
        facet_slots=mesh.geometry.facet_slots,
        weights=system.medium.k_size,
        width=means.shape[1],
        rows=values.reshape(-1, len(to_moments)).dot(to_moments),
        means=means,
    )
    return means
