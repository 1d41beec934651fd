"""The facets that a picture outlines."""

import numpy as np

from dolfinx_amfem.core.parallel import sum_over_ranks
from dolfinx_amfem.io.values import Content
from dolfinx_amfem.mesh.domain import state_of


def cell_labels(content: Content) -> np.ndarray:
    """For each owned cell, a number that stands for its tags; 0 for none."""
    topology = content.mesh.topology
    count = topology.index_map(topology.dim).size_local
    if content.domain is None:
        return np.zeros(count, int)
    return state_of(content.domain).cell_tags.labels[:count]


def borders(content: Content) -> tuple[np.ndarray, np.ndarray]:
    """By owned cell and facet: whether it is boundary, and whether it parts tags. Collective."""
    topology, labels = content.mesh.topology, cell_labels(content).astype(float)
    dim = topology.dim
    topology.create_entities(dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: len(labels)]
    index_map = topology.index_map(dim - 1)
    size = index_map.size_local + index_map.num_ghosts
    sums = [np.bincount(facets.ravel(), w, size) for w in (None, labels.repeat(dim + 1))]
    count, total = sum_over_ranks(index_map, np.column_stack(sums).astype(float)).T[:, facets]
    return count == 1, total != count * labels[:, None]
