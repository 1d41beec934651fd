"""Tell which surfaces of a mesh look like flat facets that stand for a curve."""

import numpy as np

from .state import State

# Normals are the same below the first angle. Beyond the second, their facets meet in a true corner.
_SAME, _CORNER = np.cos(np.radians([0.2, 59]))
# A curve has at least so many normals that each lie near another; and so many are enough to tell.
_LEAST, _ENOUGH = 4, 32


def describe_polygons(state: State) -> list[str]:
    """A sentence for each such part of the boundary, and one for the interfaces. Collective."""
    mesh, tags, corners = state.mesh, state.facet_tags, state.mesh.dim + 1
    is_flat = np.ones(mesh.cells.shape, bool)
    if state.bend:
        is_flat[state.bend.is_bent] = False
    for tag, _ in state.projections:
        is_flat &= ~tags.select(tag)
    slots = mesh.geometry.boundary[is_flat.ravel()[mesh.geometry.boundary]]
    labels = tags.labels.ravel()[slots]
    groups = {
        f"The boundary with {tags.describe_label(n)}": slots[labels == n] for n in np.unique(labels)
    }
    materials = state.cell_tags.labels[mesh.geometry.facet_slots // corners]
    between = np.flatnonzero(materials[:, 0] != materials[:, 1])
    slots = mesh.geometry.facet_slots[between, materials[between].argmin(axis=1)]
    groups["An interface of materials"] = slots[is_flat.ravel()[slots]]
    found = mesh.comm.allgather({k: _distinct(mesh.geometry.normals(v)) for k, v in groups.items()})
    sentences = []
    for name in sorted(set().union(*found)):
        normals = _distinct(np.concatenate([part[name] for part in found if name in part]))
        if ((normals @ normals.T > _CORNER).sum(axis=1) > 1).sum() >= _LEAST:
            sentences.append(
                f"{name} looks like the polygon of a curve. The bounds hold for its flat facets; "
                "for the curve, use Domain.bend or from_gmsh(curved=True)."
            )
    return sentences


def _distinct(normals: np.ndarray) -> np.ndarray:
    kept = np.empty((0, normals.shape[1]))
    while len(normals) and len(kept) < _ENOUGH:
        kept, normals = np.vstack([kept, normals[:1]]), normals[normals @ normals[0] < _SAME]
    return kept
