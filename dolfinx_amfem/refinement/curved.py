"""Move new vertices onto the true boundary."""

import numpy as np

from .._mesh.ordered import OrderedMesh, measure
from .._mesh.state import State
from .._parallel import Lookup, collective, sum_over_ranks


def project_new_vertices(state: State, is_new: np.ndarray) -> None:
    """Apply the projections to the owned vertices so flagged, on a mesh that nobody has seen."""
    mesh = state.mesh
    for tag, projection in state.projections:
        on_curve = np.zeros(len(mesh.x), np.int32)
        on_curve[mesh.facet_vertices(np.flatnonzero(state.facet_tags.select(tag)))] = 1
        on_curve = sum_over_ranks(mesh.vertex_map, on_curve)
        moved = np.flatnonzero(is_new & (on_curve[: len(is_new)] > 0))
        with collective(mesh.comm):
            if len(moved):
                points = np.asarray(projection(mesh.x[moved].T.copy()), float)
                shapes = ((mesh.dim, len(moved)), (3, len(moved)))
                if points.shape not in shapes or not np.isfinite(points).all():
                    raise ValueError(
                        f"The projection for {tag!r} must return finite points, shaped like its "
                        "argument."
                    )
                mesh.x[moved, : mesh.dim] = points[: mesh.dim].T
    mesh.x[len(is_new) :] = Lookup(mesh.comm, len(is_new), mesh.vertex_map.ghosts)(mesh.x)
    _remeasure(mesh)


def _remeasure(mesh: OrderedMesh) -> None:
    determinants, mesh.diameters = measure(mesh.cells, mesh.x)
    with collective(mesh.comm):
        inverted = determinants / mesh.determinants < 1e-8
        if inverted.any():
            raise ValueError(
                "Moving new vertices onto the curved boundary inverted the cell at "
                f"{mesh.near(mesh.cells[inverted.argmax()])}. Check the projection, or start from "
                "a mesh that is finer there."
            )
    mesh.determinants = determinants
