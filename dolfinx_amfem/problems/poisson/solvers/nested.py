"""Start the iteration on a mesh from the solution on an earlier one."""

import numpy as np

from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import on_facet, quadrature
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.samples import Discrete, Samples
from dolfinx_amfem.problems.poisson.traces import traces


def first_traces(
    coarse: OrderedMesh, earlier: Discrete, domain: Domain, samples: Samples
) -> np.ndarray:
    """The moments of the earlier post-processed potential on the facets. Collective.

    It has the degree of the flux's order: one more would save no iteration. The two sides of a
    facet are averaged by their permeability.
    """
    mesh, elements = state_of(domain).mesh, samples.elements
    distance = Distance(coarse, earlier.samples, degree=elements.order)
    rows = distance.best_potentials(earlier.flux, earlier.potential)
    rows += earlier.samples.level - samples.level
    potential = Polynomials(coarse.mesh, distance.degree, rows[..., None])
    degree = 2 * elements.order - 1
    points = quadrature(mesh.dim - 1, degree).points
    points = np.concatenate([on_facet(points, facet) for facet in range(mesh.dim + 1)])
    values = potential.evaluate(domain, np.arange(len(mesh.cells)), points)
    to_moments = traces(elements, degree).moments
    means = np.empty((mesh.facet_map.size_local, to_moments.shape[1]))
    mesh_loops(mesh.dim).average_slots(
        count=len(means),
        facet_slots=mesh.facet_slots,
        weights=np.ascontiguousarray(samples.k_max),
        width=means.shape[1],
        rows=values.reshape(-1, len(to_moments)).dot(to_moments),
        means=means,
    )
    return means
