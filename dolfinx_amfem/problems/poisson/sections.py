"""Which way the flow through tagged facets counts."""

import numpy as np
import numpy.typing as npt

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.mesh.tags import Tag


def signed_slots(
    state: State, tag: Tag, direction: npt.ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The slots of a tag, each with 1 if the flow counts out of its cell, else −1. Collective."""
    mesh, slots = state.mesh, np.flatnonzero(state.facet_tags.select(tag))
    if direction is None:
        if anywhere(mesh.comm, ~mesh.geometry.is_boundary().ravel()[slots]):
            raise ValueError(
                f"The tag {tag!r} has interior facets, which have no outward side. Give a vector "
                "as direction, along which the flow is to count."
            )
        return slots, np.ones(len(slots))
    agreement = mesh.geometry.normals(slots) @ _unit(direction, mesh.dim)
    if anywhere(mesh.comm, np.abs(agreement) < 1e-9):
        raise ValueError(
            f"A facet of {tag!r} is parallel to the direction, so neither of its normals "
            "agrees with it. Give a direction that crosses all of them."
        )
    return slots, np.sign(agreement)


def _unit(direction: npt.ArrayLike, dim: int) -> np.ndarray:
    vector = np.asarray(direction, float)
    if vector.shape not in ((dim,), (3,)) or not 0 < np.linalg.norm(vector[:dim]) < np.inf:
        raise ValueError(f"direction must be a vector of {dim} finite numbers that is not zero.")
    return vector[:dim] / np.linalg.norm(vector[:dim])
