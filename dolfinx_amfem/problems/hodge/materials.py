"""Relative permittivities and permeabilities, checked and sampled."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.matrices import invert, largest_eigenvalue_bounds
from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.fem.data import Data, frozen, pieces
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.io.fingerprint import cell_keys, moments

# No relative coefficient of a real material is as small, and all absolute ones but iron's are.
_ABSOLUTE = 1e-5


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


def checked_material(name: str, data: Data) -> Any:
    """A frozen copy of the data, whose numbers must be positive and whose matrices square."""
    data = frozen(name, data)
    for _, label, value in pieces(name, data):
        if callable(value):
            continue
        if np.shape(value) not in ((), (2, 2), (3, 3)):
            raise ValueError(
                f"{label} has shape {np.shape(value)}, but must be a number or a 2 × 2 or 3 × 3 "
                "matrix. For principal values pass numpy.diag of them."
            )
        if _is_bad(np.reshape(value, (1, -1)))[0]:
            raise ValueError(_NOT_POSITIVE.format(label, ""))
    return data


def read_material(sampler: Sampler, name: str, data: Data, is_scalar: bool = False) -> Material:
    """The `data` of the argument `name`, which is 1 where a dict gives nothing. Collective.

    Unless it `is_scalar`, it may be a matrix.
    """
    mesh, (covered, rest) = sampler.mesh, sampler.share_cells(name, data)
    shapes = ((),) if is_scalar else ((), (mesh.dim, mesh.dim))
    reading = sampler.in_cells([*covered, (name, 1.0, rest)], shapes, is_load=False)
    table = reading.table
    if is_scalar:
        table = replace(table, means=table.means[:, None], values=table.values[..., None])
    seen = np.concatenate([table.values, reading.further], axis=1)
    is_bad = _is_bad(table.means)
    is_bad[table.varying] |= _is_bad(seen).any(axis=1)
    with collective(mesh.comm):
        if is_bad.any():
            where = f" in the cell at {mesh.geometry.near_cell(is_bad.argmax())}"
            raise ValueError(_NOT_POSITIVE.format(name, where))
    if mesh.comm.allreduce(table.means.max(initial=0), MPI.MAX) < _ABSOLUTE:
        raise ValueError(
            f"{name} is below {_ABSOLUTE:g} everywhere. It is relative: divide it by that of the "
            "vacuum."
        )
    # Truth and values differ by at most what was missed, and neither is below the least seen.
    over_least = largest_eigenvalue_bounds(invert(seen)[0]).max(axis=1)
    return Material(table, table.everywhere(table.missed.mean * over_least))


def cell_moments(sampler: Sampler, means: np.ndarray) -> list[float]:
    """The entry of a fingerprint for data with these `means` in the cells. Collective."""
    mesh, keys = sampler.mesh, cell_keys(sampler.mesh)
    columns = means[: mesh.num_owned].T
    return [value for column in columns for value in moments(mesh.comm, keys, column)]


_NOT_POSITIVE = (
    "{} is not positive{}. Give a positive number or a symmetric matrix with positive eigenvalues."
)


def _is_bad(values: np.ndarray) -> np.ndarray:
    size = math.isqrt(values.shape[-1])
    if size == 1:
        return ~(values[..., 0] > 0)
    matrices = values.reshape(*values.shape[:-1], size, size)
    skew = np.abs(matrices - matrices.swapaxes(-1, -2)).max(axis=(-1, -2))
    return (skew > 1e-10 * np.abs(values).max(axis=-1)) | ~(invert(values)[1] > 0)
