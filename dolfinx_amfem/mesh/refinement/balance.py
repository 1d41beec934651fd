"""Even out the cells among the ranks."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.mesh.distribute import distribute
from dolfinx_amfem.mesh.domain import Domain, as_domain, domain_of, state_of
from dolfinx_amfem.mesh.genealogy import renumber
from dolfinx_amfem.mesh.state import Bisection, arrange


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
        old.comm, old.global_vertices[old.cells[:owned]], old.geometry.x[:num_vertices]
    )
    bisection, ends = state.bisection, state.edge_ends
    if bisection:
        bisection = Bisection(
            arrange(built, route.send(bisection.places[:owned])),
            built.mesh.with_ghosts(route.send(bisection.gamma[:owned])),
        )
    if ends is not None:
        origins, numbers = (
            Lookup(old.comm, num_vertices, built.vertices),
            np.empty(num_vertices, int),
        )
        origins.put(np.arange(*built.mesh.vertex_map.local_range), numbers)
        ends = origins(renumber(old.comm, ends, numbers))
    facet_labels = arrange(built, route.send(state.facet_tags.labels[:owned]))
    return domain_of(state.moved_to(built.mesh, route.send, facet_labels, bisection, ends))


def is_unbalanced(domain: Domain, factor: float) -> bool:
    """Whether the fullest rank exceeds the mean by the factor, and need not. Collective."""
    mesh = state_of(domain).mesh
    mean = mesh.cell_map.size_global / mesh.comm.size
    return mesh.comm.allreduce(mesh.num_owned, MPI.MAX) > max(factor * mean, math.ceil(mean))
