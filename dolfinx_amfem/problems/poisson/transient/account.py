"""What has entered and left since the start of a run.

An account is an array: what the sources supplied, what the reaction took, and then the outflow
through the boundary facets of each label.
"""

import numpy as np

from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.problems.poisson.load import Discrete
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import outflows_of, traces

SUPPLIED, REACTED, FLOWS = 0, 1, slice(2, None)


def rates_of(system: System, solution: Discrete) -> np.ndarray:
    """This rank's share of the rate at which a solution changes the account. Collective."""
    mesh, elements, tags = system.mesh, system.elements, system.state.facet_tags
    (points, weights), c, owned = elements.cell_rule, system.uptake, slice(mesh.num_owned)
    taken = c.times(weights[:, None] * basis(elements.potential, points)) * solution.potential
    at_datum = c.means * solution.load.datum  # the load has this off its source
    means = np.array([solution.load.source.means, taken.sum(axis=1)]) + at_datum
    flows = outflows_of(mesh, elements, system.slots, solution.flux) @ traces(elements).of_one
    flows = flows * mesh.is_owned(system.slots) + system.spills(solution.load, solution.along)
    by_label = np.bincount(tags.labels.ravel()[system.slots], flows, len(tags.sets))
    return np.concatenate([means[:, owned] @ mesh.geometry.volumes[owned], by_label])
