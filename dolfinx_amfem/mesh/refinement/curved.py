"""Move new vertices onto the true boundary."""

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import anywhere, collective, sum_over_ranks
from dolfinx_amfem.core.pointwise import check_pointwise
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import Projection, State
from dolfinx_amfem.mesh.tags import Tag


def project_new_vertices(state: State, is_new: np.ndarray) -> None:
    """Place the owned vertices so flagged, in a mesh that is not yet in use. Collective.

    Bisection can make the midpoint of an edge that ends in another new vertex, so this goes
    generation by generation.
    """
    mesh, owned = state.mesh, len(is_new)
    assert state.edge_ends is not None
    new = np.flatnonzero(is_new)
    ends = Lookup(mesh.comm, owned, state.edge_ends[new].ravel())
    on_curves = [_on_facets(state, tag)[new] for tag, _ in state.projections]
    waiting, x, before = is_new.copy(), mesh.geometry.x, mesh.geometry.determinants
    while anywhere(mesh.comm, waiting):
        ready = waiting[new] & ~ends(waiting).reshape(-1, 2).any(axis=1)
        x[new[ready]] = ends(x).reshape(-1, 2, 3)[ready].mean(axis=1)
        with collective(mesh.comm):
            for (tag, projection), on_curve in zip(state.projections, on_curves, strict=True):
                if (moved := new[ready & on_curve]).size:
                    x[moved, : mesh.dim] = project(tag, projection, x[moved], mesh.dim)
        waiting[new[ready]] = False
    x[owned:] = Lookup(mesh.comm, owned, mesh.vertex_map.ghosts)(x)
    _remeasure(mesh, before)


def distances_to_curves(
    state: State, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slots on curved tags of `state`, and their mean distance from the surface. Collective.

    `points` and `weights` are a quadrature on the reference facet.
    """
    mesh, found = state.mesh, []
    with collective(mesh.comm):
        for tag, projection in state.projections:
            slots = np.flatnonzero(state.facet_tags.select(tag))
            corners = mesh.geometry.facet_corners(slots)
            x = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
            moved = (
                project(tag, projection, x.reshape(-1, 3), mesh.dim)
                if len(slots)
                else x[..., : mesh.dim]
            )
            steps = moved.reshape(*x.shape[:2], mesh.dim) - x[..., : mesh.dim]
            across = np.einsum("fqi,fi->fq", steps, mesh.geometry.normals(slots))
            found.append((slots, np.abs(across) @ weights))
    slots, distances = zip(*found, strict=True)
    return np.concatenate(slots), np.concatenate(distances)


def _on_facets(state: State, tag: Tag) -> np.ndarray:
    """Whether each vertex lies on a facet with the tag, here or on another rank."""
    counts = np.zeros(state.mesh.num_vertices, np.int32)
    counts[state.mesh.facet_vertices(np.flatnonzero(state.facet_tags.select(tag)))] = 1
    return sum_over_ranks(state.mesh.vertex_map, counts) > 0


def project(tag: Tag, projection: Projection, points: np.ndarray, dim: int) -> np.ndarray:
    """What a user's projection makes of points (n, 3), as (n, dim); checked."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        result = np.asarray(projection(points.T.copy()), float)
        if (
            result.shape not in ((dim, len(points)), (3, len(points)))
            or not np.isfinite(result).all()
        ):
            raise ValueError(
                f"The projection for {tag!r} must return finite points, shaped like its argument."
            )
        return result[:dim].T

    check_pointwise(f"the projection for {tag!r}", evaluate, points, moved := evaluate(points))
    return moved


def _remeasure(mesh: OrderedMesh, before: np.ndarray) -> None:
    mesh.geometry.forget_measures()
    with collective(mesh.comm):
        inverted = mesh.geometry.determinants / before < 1e-8
        if inverted.any():
            raise ValueError(
                "Moving new vertices onto the curved boundary inverted the cell at "
                f"{mesh.geometry.near_cell(inverted.argmax())}. Check the projection, or start "
                "from a mesh that is finer there."
            )
