"""Bend a mesh by the user's projections for some of its facet tags."""

from collections.abc import Mapping
from functools import partial

import basix
import numpy as np

from dolfinx_amfem.core.parallel import collective, sum_over_ranks

from .bend import Bend, lagrange_nodes
from .bend_fit import Surface, fit, rounding
from .geometry import corners_of_facets
from .refinement.curved import project
from .state import Projection, State
from .tags import Tag


def bend_onto(state: State, projections: Mapping[Tag, Projection]) -> tuple[State, list[str]]:
    """The state with these facets on their true surfaces, and what to warn of. Collective."""
    mesh = state.mesh
    if not projections:
        raise TypeError("bend needs a projection for each curved facet tag: bend(wall=onto_wall).")
    if others := [tag for tag, _ in state.projections if tag not in projections]:
        raise ValueError(
            f"The domain follows {others} by curve_boundary, which does not go with bend. Give "
            "all the projections to bend."
        )
    is_given = [state.facet_tags.select(tag) for tag in projections]
    surfaces = [
        Surface(repr(tag), partial(_project, tag, projection), _parts(state, is_tagged))
        for (tag, projection), is_tagged in zip(projections.items(), is_given, strict=True)
    ]
    start = state.bend or Bend.identity(mesh.geometry)
    bend, notes = fit(mesh.comm, start, surfaces)
    with collective(mesh.comm):
        drag = _drag(state, start, bend, np.any(is_given, axis=0))
    distance, where = max(mesh.comm.allgather(drag))
    if distance > 10 * bend.error:
        bend = Bend(bend.straight, bend.roots, bend.patches, distance)
        notes.append(
            f"Bending moves the facet at {where}, which has no projection, {distance:.1g} off its "
            "surface. Tag it, and give its projection in the same call, even if it is flat."
        )
    remedy = "Check the projection, or start from a mesh that is finer there"
    return state.bent(bend, remedy), notes


def _project(tag: Tag, projection: Projection, x: np.ndarray) -> np.ndarray:
    return project(tag, projection, np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), x.shape[1])


def _parts(state: State, is_tagged: np.ndarray) -> list[np.ndarray]:
    """The vertices, edges and faces of the tagged facets, also of those on other ranks."""
    mesh, topology, parts = state.mesh, state.mesh.mesh.topology, []
    cells, facets = np.nonzero(is_tagged)
    for d, corners in enumerate(basix.topology(mesh.mesh.basix_cell())[:-1]):
        topology.create_entities(d)
        entities = topology.connectivity(mesh.dim, d).array.reshape(-1, len(corners))
        in_facet = (np.array(corners) != facets[:, None, None]).all(axis=2)
        index_map = topology.index_map(d)
        counts = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32)
        counts[entities[cells][in_facet]] = 1
        holders, places = np.nonzero((sum_over_ranks(index_map, counts) > 0)[entities])
        parts.append(mesh.cells[holders[:, None], np.array(corners)[places]])
    return parts


def _drag(state: State, start: Bend, bend: Bend, is_given: np.ndarray) -> tuple[float, str]:
    """How far other boundaries and interfaces are pulled out of place at most, and where."""
    geometry, dim = state.mesh.geometry, state.mesh.dim
    materials = state.cell_tags.labels[geometry.facet_slots // (dim + 1)]
    matters = (materials[:, 0] != materials[:, 1])[geometry.cell_facets]
    matters |= geometry.is_boundary() | (state.facet_tags.labels > 0)
    slots = np.flatnonzero(matters & ~is_given & bend.is_bent[:, None])
    if len(slots) == 0:
        return 0.0, ""
    cells, facets = np.divmod(slots, dim + 1)
    points = (lagrange_nodes(dim - 1, 4) @ np.eye(dim + 1)[corners_of_facets(dim), 1:])[facets]
    steps = bend.displacements(cells, points) - start.displacements(cells, points)
    distances = np.abs(steps @ geometry.normals(slots)[..., None]).max(axis=(1, 2))
    distances[distances < rounding(geometry.corners(cells)) + 1e-12 * geometry.diameters[cells]] = 0
    return float(distances.max()), geometry.near_facet(slots[distances.argmax()])
