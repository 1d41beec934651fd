"""The terms of a bracket where layers end on the boundary."""

import numpy as np

from dolfinx_amfem.fem.reference import basis, element
from dolfinx_amfem.problems.poisson.layers import ridge_rule
from dolfinx_amfem.problems.poisson.load import Fields
from dolfinx_amfem.problems.poisson.system import System


def tested_on_rim(system: System, one: Fields, other: Fields) -> list[np.ndarray]:
    """What the rim adds to J₀ of bracket.py, just as the boundary facets do. Collective.

    That is −∫ spills (t − potentials*) for what is given to leave, and ∫ w q_h·ν for the lifting w
    of the other's potential t where it is held.
    """
    layers, comm, dim = system.layers, system.mesh.comm, system.mesh.dim
    if not (layers and (ridges := layers.ridges)):
        return []
    assert (
        one.solution and one.solution.along is not None and other.solution and other.t is not None
    )
    (points, weights), load = ridge_rule(system.elements), other.solution.load
    table = np.eye(1)
    if dim == 3:
        table = basis(element("Lagrange", 1, system.elements.order + 1), points)
    t = other.t[:, -dim * table.shape[1] :].reshape(layers.count, dim, table.shape[1])
    moments = t @ (table.T * weights @ layers.conduit.on_ridge)

    raised = load.raised(other.solution.rises)
    held = layers.held_moments(comm, raised.potentials.means, raised.nodes)
    lifting = (ridges.read(comm, ridges.of_slots, held) - moments) * ridges.is_held[..., None]
    terms = [layers.outflows(one.solution.along) * lifting]
    if (spills := one.solution.load.spills) is not None:
        branches = 1.0 * layers.conducts[:, None].repeat(dim, axis=1)
        sums = np.stack([branches * moments[..., 0], branches], axis=2)
        sums = ridges.read(comm, ridges.of_rim, ridges.block(comm, ridges.of_slots, sums))
        terms += [-spills * sums[:, 0] / sums[:, 1], spills * load.potentials.means[ridges.rows]]
    return terms
