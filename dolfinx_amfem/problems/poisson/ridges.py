"""Number the ridges of the layers, and find those on the boundary."""

import numpy as np

from dolfinx_amfem.fem.splitting import split
from dolfinx_amfem.mesh.geometry import corners_of_facets

from .fans import touched_vertices
from .layers import Layers, Ridges, ridge_rule
from .system import System


def find_ridges(system: System, layers: Layers) -> Ridges:
    """The ridges, with no junctions yet. The held facets must be known. Collective.

    The facets at a ridge may lie beyond the ghost cells, so its first vertex's owner numbers it.
    """
    mesh, comm = system.mesh, system.mesh.comm
    inner, outer = (
        mesh.facet_vertices(slots)[:, corners_of_facets(mesh.dim - 1)]
        for slots in (layers.owned, system.slots[mesh.is_owned(system.slots)])
    )
    rows, sides = np.nonzero(touched_vertices(system, layers)[outer].all(axis=2))
    vertices = np.concatenate([inner.reshape(-1, mesh.dim - 1), outer[rows, sides]])
    ends = mesh.global_vertices[vertices[:, [0, -1]]]
    owned, _, indices = split(comm, mesh.vertex_map.size_local, ends, least=0)
    of_slots, of_rim = np.split(indices, [layers.count * mesh.dim])
    of_slots = of_slots.reshape(-1, mesh.dim)
    junctions = np.zeros((*of_slots.shape, len(ridge_rule(system.elements).weights)))
    found = Ridges(owned, of_slots, junctions, of_slots < 0, of_rim, rows, sides, 0.0 * rows)

    kept = found.read(comm, of_rim, found.block(comm, of_slots, 1.0 * layers.conducts[:, None])) > 0
    found.of_rim, found.rows, found.sides = of_rim[kept], rows[kept], sides[kept]
    is_held = system.is_held[found.rows]
    counts = found.block(comm, found.of_rim, 1.0 * is_held)
    found.shares = is_held / found.read(comm, found.of_rim, counts).clip(1)
    found.is_held = found.read(comm, of_slots, counts) > 0
    return found
