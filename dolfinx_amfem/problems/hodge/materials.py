"""Relative permittivities and permeabilities, checked and sampled."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.io.fingerprint import cell_keys, moments


class Material(NamedTuple):
    """A positive coefficient on the owned and ghost cells.

    Attributes:
        table: Its values. The last axis has one entry, or the dim² of a symmetric matrix.
        doubts: For each cell an ε, such that the truth is within a factor 1 + ε of the values.
    """

    table: Tabulated
    doubts: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """For each cell one number: the geometric mean of the eigenvalues of its mean."""
        return invert(self.table.means)[1]

    def inverse(self) -> Self:
        """The inverse at each point."""
        means, values = invert(self.table.means)[0], invert(self.table.values)[0]
        return self._replace(table=replace(self.table, means=means, values=values))

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> Self:
        """The material that has one number in each cell."""
        return cls(Tabulated.constant(sizes[:, None], 1), np.zeros(len(sizes)))


def cell_moments(sampler: Sampler, means: np.ndarray) -> list[float]:
    """The entry of a fingerprint for data with these `means` in the cells. Collective."""
    mesh, keys = sampler.mesh, cell_keys(sampler.mesh)
    columns = means[: mesh.num_owned].T
    return [value for column in columns for value in moments(mesh.comm, keys, column)]
