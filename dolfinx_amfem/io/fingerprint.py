"""Recognise a problem and its initial mesh on any number of ranks.

A fingerprint is a dict of strings that must be equal, and of lists of `moments` that must agree to
rounding. A problem leaves out the key of a term that it lacks, so that checkpoints from before that
term existed go on. A problem may name its class under the key "kind", for a clearer refusal.

Checkpoints store these values, so a change here, or in `mix`, needs a new format version.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import collective, mix, total
from dolfinx_amfem.mesh.bend_fit import rounding
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh


def cell_keys(mesh: OrderedMesh) -> np.ndarray:
    """For each owned cell a hash of the positions of its corners, in whatever order."""
    return _corner_keys(mesh).sum(axis=1)


def slot_keys(mesh: OrderedMesh) -> np.ndarray:
    """The same for the facet in each slot of the owned cells."""
    corners = _corner_keys(mesh)
    return (corners.sum(axis=1, keepdims=True) - corners).ravel()


def moments(comm: MPI.Intracomm, keys: np.ndarray, values: np.ndarray) -> list[float]:
    """An entry for numbers: their sum under weights from the keys, and its scale. Collective."""
    weights = 1 + (keys >> np.uint64(40)) / 2**24
    return total(comm, [weights @ values, weights @ np.abs(values)]).tolist()


def roughly(values: list[float], noise: float) -> dict[str, Any]:
    """An entry for numbers that come from a solver, and so agree only to a few digits."""
    return {"values": values, "tolerance": 1e-4 * max(map(abs, values)) + noise}


def domain_fingerprint(domain: Domain) -> dict[str, Any]:
    """The entries for the mesh, its tags and its curved boundaries. Collective."""
    state = state_of(domain)
    mesh, owned = state.mesh, state.mesh.num_owned
    cells, facets = cell_keys(mesh), slot_keys(mesh)

    def digest(keys: np.ndarray, labels: np.ndarray) -> str:
        hashes = mix(np.column_stack([keys, labels.ravel().astype(np.uint64)]))
        return f"{mesh.comm.allreduce(int(hashes.sum())) % 2**64:016x}"

    result: dict[str, Any] = {
        "initial mesh": digest(cells, np.zeros(owned)),
        "cell tags": digest(cells, state.cell_tags.labels[:owned]) + str(state.cell_tags.sets),
        "facet tags": digest(facets, state.facet_tags.labels[:owned]) + str(state.facet_tags.sets),
        "curved boundary": [],
    }
    for tag, projection in state.projections:
        slots = np.flatnonzero(state.facet_tags.select(tag)[:owned])
        x = mesh.geometry.facet_corners(slots).mean(axis=1).T
        with collective(mesh.comm):
            x = np.asarray(projection(x)) if len(slots) else x
        squares = (x[: mesh.dim] ** 2).sum(axis=0)
        result["curved boundary"] += moments(mesh.comm, facets[slots], squares)
    if mesh.periods:
        result["periods"] = str((mesh.periods.vectors + 0.0).tolist())
    if state.bend:
        steps = state.bend.displacements(slice(owned), probe_points(mesh.dim)).sum(axis=1)
        noise = (
            rounding(mesh.geometry.corners(slice(owned))) + 1e-12 * mesh.geometry.diameters[:owned]
        )
        result["curved cells"] = {
            "values": [moments(mesh.comm, cells, step)[0] for step in steps.T],
            "tolerance": 10 * mesh.comm.allreduce(float(noise[state.bend.is_bent[:owned]].sum())),
        }
    return result


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """The names of the entries that differ by more than rounding, or that one side lacks."""

    def agree(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            is_alike = len(a["values"]) == len(b["values"])
            return is_alike and np.allclose(a["values"], b["values"], rtol=0, atol=b["tolerance"])
        if not (isinstance(a, list) and isinstance(b, list)) or len(a) != len(b):
            return a == b
        a, b = np.reshape(a, (-1, 2)), np.reshape(b, (-1, 2))
        return bool((np.abs(a - b) <= 1e-11 * b[:, 1:]).all())

    return [name for name in present | stored if not agree(stored.get(name), present.get(name))]


def _corner_keys(mesh: OrderedMesh) -> np.ndarray:
    keys = mix(mesh.geometry.x + 0.0)  # the sum turns -0.0 into 0.0
    return keys[mesh.geometry.nodes[: mesh.num_owned]]


def probe_points(dim: int) -> np.ndarray:
    """Reference points that are the same for any order of the corners."""
    return 0.1372 + (1 - 0.1372 * (dim + 1)) * np.eye(dim + 1)[:, 1:]
