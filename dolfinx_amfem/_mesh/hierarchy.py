"""Interpolation of continuous linear functions from earlier meshes, kept for multigrid."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .ordered import OrderedMesh

# A mesh becomes a multigrid level after this growth, or this many refinements: on a strongly
# graded mesh the cells shrink much faster than their number grows.
_GROWTH, _REFINEMENTS = 3, 3


class Interpolation(NamedTuple):
    """A sparse matrix with a row for each fine vertex.

    Attributes:
        columns: Global coarse vertices, padded with -1.
        weights: Their weights.
        owned_columns: How many coarse vertices this rank owned.
        all_columns: How many coarse vertices there were.
    """

    columns: np.ndarray
    weights: np.ndarray
    owned_columns: int
    all_columns: int


@dataclass(frozen=True)
class Hierarchy:
    """Interpolations from the coarsest level up; the last ends at the present mesh."""

    steps: tuple[Interpolation, ...] = ()
    refinements: int = 0

    def before_refining(self, mesh: OrderedMesh) -> Self:
        """Start a new step from this mesh if it is time for one."""
        vertices = mesh.vertex_map
        if (
            self.steps
            and self.refinements < _REFINEMENTS
            and vertices.size_global < _GROWTH * self.steps[-1].all_columns
        ):
            return type(self)(self.steps, self.refinements + 1)
        columns = np.full((vertices.size_local, mesh.dim + 1), -1)
        columns[:, 0] = np.arange(*vertices.local_range)
        identity = Interpolation(
            columns, (columns >= 0).astype(float), vertices.size_local, vertices.size_global
        )
        return type(self)((*self.steps, identity), 1)

    def with_rows(self, columns: np.ndarray, weights: np.ndarray) -> Self:
        """Let the last step end at the owned vertices of another mesh."""
        last = self.steps[-1]._replace(columns=columns, weights=weights)
        return type(self)((*self.steps[:-1], last), self.refinements)
