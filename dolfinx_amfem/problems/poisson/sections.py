"""Which way the flow through tagged facets counts."""

import numpy as np
import numpy.typing as npt

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.mesh.tags import Tag

from .layers import Layers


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


def carried_across(
    mesh: OrderedMesh, layers: Layers, along: np.ndarray, slots: np.ndarray, signs: np.ndarray
) -> float:
    """This rank's share of what layers carry through a section. Collective.

    At a ridge of both, the section's facets form a wedge, and the sum N of their normals halves it.
    A branch lies behind the section if it points further along N than they do.

    Args:
        mesh: The mesh.
        layers: The layers.
        along: The flow along them.
        slots: The section's interior slots in the owned cells.
        signs: As `signed_slots` gives them.
    """
    dim, both = mesh.dim, np.append(slots, layers.owned)
    corners = mesh.geometry.facet_corners(both)[..., :dim]
    ends = corners[:, corners_of_facets(dim - 1)]
    inward = corners - ends[:, :, 0]
    if dim == 3:
        edges = ends[:, :, 1] - ends[:, :, 0]
        inward -= edges * ((inward * edges).sum(axis=2) / (edges**2).sum(axis=2))[..., None]
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    given = np.zeros((len(both), dim, 2 * dim + 1))
    given[: len(slots), :, :dim] = (signs[:, None] * mesh.geometry.normals(slots))[:, None]
    given[: len(slots), :, dim:-1], given[: len(slots), :, -1] = inward[: len(slots)], 1
    ridges = mesh.facet_vertices(both)[:, corners_of_facets(dim - 1)].reshape(-1, dim - 1)
    sums = mesh.directory(ridges).reduce(given.reshape(-1, 2 * dim + 1), np.add)
    N, wedge, count = np.split(sums.reshape(given.shape)[len(slots) :], [dim, 2 * dim], axis=2)
    sides = np.sign((N * (count * inward[len(slots) :] - wedge)).sum(axis=2))
    sides[np.isin(layers.owned, slots)] = 0
    return -float((sides * layers.outflows(along)[..., 0]).sum()) / 2


def _unit(direction: npt.ArrayLike, dim: int) -> np.ndarray:
    vector = np.asarray(direction, float)
    if vector.shape not in ((dim,), (3,)) or not 0 < np.linalg.norm(vector[:dim]) < np.inf:
        raise ValueError(f"direction must be a vector of {dim} finite numbers that is not zero.")
    return vector[:dim] / np.linalg.norm(vector[:dim])
