"""Recognise a problem and its initial mesh on any number of ranks.

Checkpoints store these values, so a change here, or in `mix`, needs a new format version.
"""

from typing import Any

import numpy as np

from .._mesh.ordered import OrderedMesh
from .._parallel import collective, mix, total
from .._sampling import boundary_pieces, sample_cells, sample_facets
from ..domain import Domain
from ..problem import MixedPoisson


def cell_keys(mesh: OrderedMesh) -> np.ndarray:
    """For each owned cell a hash of the positions of its corners, in whatever order."""
    return _corner_keys(mesh).sum(axis=1)


def fingerprint(problem: MixedPoisson, domain: Domain) -> dict[str, Any]:
    """Strings that must be equal, and pairs of a weighted sum and its scale. Collective."""
    state, mesh = domain._state, domain._state.mesh
    owned, corners = mesh.num_owned, _corner_keys(mesh)
    cells = corners.sum(axis=1)
    facets = (cells[:, None] - corners).ravel()

    def digest(keys: np.ndarray, labels: np.ndarray) -> str:
        hashes = mix(np.column_stack([keys, labels.ravel().astype(np.uint64)]))
        return f"{mesh.comm.allreduce(int(hashes.sum())) % 2**64:016x}"

    def moments(keys: np.ndarray, values: np.ndarray) -> list[float]:
        weights = 1 + (keys >> np.uint64(40)) / 2**24
        return total(mesh.comm, [weights @ values, weights @ np.abs(values)]).tolist()

    K, f = (
        sample_cells(name, getattr(problem, name), domain, _points(mesh.dim))[:owned].mean(axis=1)
        for name in ("permeability", "source")
    )
    K = K if K.shape[1] > 1 else K * np.eye(mesh.dim).ravel()
    K = K @ np.sqrt(np.outer(*[np.arange(1, mesh.dim + 1)] * 2)).ravel()
    result: dict[str, Any] = {
        "element": f"{problem.family}{problem.degree}",
        "initial mesh": digest(cells, np.zeros(owned)),
        "cell tags": digest(cells, state.cell_tags.labels[:owned]) + str(state.cell_tags.sets),
        "facet tags": digest(facets, state.facet_tags.labels[:owned]) + str(state.facet_tags.sets),
        "permeability": moments(cells, K) + moments(cells, 1 / np.where(K == 0, 1, K)),
        "source": moments(cells, f[:, 0]),
        "curved boundary": [],
    }
    for name, pieces in zip(
        ("dirichlet", "neumann"), boundary_pieces(problem, domain), strict=True
    ):
        slots, values = sample_facets(pieces, ((), (mesh.dim,)), domain, _points(mesh.dim - 1))
        keys, values = facets[slots[mesh.is_owned(slots)]], values[mesh.is_owned(slots)]
        result[f"{name} data"] = moments(keys, values.mean(axis=1)) + moments(
            keys, np.ones(len(keys))
        )
    for tag, projection in state.projections:
        slots = np.flatnonzero(state.facet_tags.select(tag)[:owned])
        x = mesh.x[mesh.facet_vertices(slots)].mean(axis=1).T
        with collective(mesh.comm):
            x = np.asarray(projection(x)) if len(slots) else x
        result["curved boundary"] += moments(facets[slots], (x[: mesh.dim] ** 2).sum(axis=0))
    return result


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """The names of the entries that differ by more than rounding."""

    def agree(a: Any, b: Any) -> bool:
        if isinstance(b, str) or len(a) != len(b):
            return a == b
        a, b = np.reshape(a, (-1, 2)), np.reshape(b, (-1, 2))
        return bool((np.abs(a - b) <= 1e-11 * b[:, 1:]).all())

    return [name for name in present if not agree(stored[name], present[name])]


def _corner_keys(mesh: OrderedMesh) -> np.ndarray:
    return mix(mesh.x + 0.0)[mesh.cells[: mesh.num_owned]]  # the sum turns -0.0 into 0.0


def _points(dim: int) -> np.ndarray:
    """Reference points that are the same for any order of the corners."""
    return 0.1372 + (1 - 0.1372 * (dim + 1)) * np.eye(dim + 1)[:, 1:]
