"""Even out the cells among the ranks."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.mesh.distribute import distribute
from dolfinx_amfem.mesh.domain import Domain, as_domain, domain_of, state_of
from dolfinx_amfem.mesh.genealogy import renumber


def rebalance(domain: Domain | Mesh) -> Domain:
    """Return the same cells, shared out evenly, with their tags and bisection labels.

    `transfer` brings a function over. The result has no `parent_cell`, unless there is only one
    rank: then it is the given domain.
    """
    domain = as_domain(domain)
    state = state_of(domain)
    old, owned = state.mesh, state.mesh.num_owned
    if old.comm.size == 1:
        return domain
    num_vertices = old.vertex_map.size_local
    built, route = distribute(
        old.comm,
        old.global_vertices[old.cells[:owned]],
        old.x[:num_vertices],
        images=old.images(slice(owned)),
    )
    if (ends := state.edge_ends) is not None:
        origins = Lookup(old.comm, num_vertices, built.vertices)
        numbers = np.empty(num_vertices, int)
        origins.put(np.arange(*built.mesh.vertex_map.local_range), numbers)
        ends = origins(renumber(old.comm, ends, numbers))
    return domain_of(state.rebuilt(built, route.send, ends))


def is_unbalanced(domain: Domain, factor: float) -> bool:
    """Whether a rank has over `factor` times the mean of cells, avoidably. Collective."""
    mesh = state_of(domain).mesh
    mean = mesh.cell_map.size_global / mesh.comm.size
    return mesh.comm.allreduce(mesh.num_owned, MPI.MAX) > max(factor * mean, math.ceil(mean))
