"""Show `Tags` to the user as DOLFINx `MeshTags`."""

import numpy as np
from dolfinx.mesh import MeshTags, meshtags

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.exchange import Lookup

from .state import State
from .tags import Tags


def as_meshtags(state: State, tags: Tags) -> MeshTags | None:
    """The tags on the mesh that the user sees, ghosts included. Collective."""
    if not tags.numbers:
        return None
    ordered, host, labels = state.mesh, state.host, tags.labels
    mesh, dim = (host or ordered).mesh, ordered.dim
    if host and host.corners is not None:
        labels = labels[: ordered.num_owned].copy()
        if tags.kind == "facet":
            np.put_along_axis(labels, host.corners, labels.copy(), axis=1)
        ghosts = Lookup(comm_of(mesh), len(labels), mesh.topology.index_map(dim).ghosts)
        labels = np.concatenate([labels, ghosts(labels)])
    labels = labels.ravel()
    entities = tagged = np.flatnonzero(labels)
    if tags.kind == "facet":
        facets = mesh.topology.connectivity(dim, dim - 1).array
        entities, first = np.unique(facets[tagged], return_index=True)
        tagged, dim = tagged[first], dim - 1
    result = meshtags(mesh, dim, entities, Tags(tags.kind, labels[tagged], tags.sets).shown())
    result.name = f"{tags.kind}_tags"
    return result
