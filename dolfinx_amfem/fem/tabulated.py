"""The values of a datum on cells or facets, at many points only where it varies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

type Rows = np.ndarray | slice


class Missed(NamedTuple):
    """How the true datum may differ from its values, for each row in which it varies.

    Attributes:
        mean: The size of the difference's mean.
        rest: The root mean square of the difference, less its mean.
        slope: That of its gradient on the reference facet. It is not measured in cells.
        noise: The rounding of the values, which no refinement lessens.
    """

    mean: np.ndarray
    rest: np.ndarray
    slope: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Tabulated:
    """A datum with a row for each cell, or for each boundary facet.

    Attributes:
        means: Its mean in each row, as (rows, *shape).
        varying: The rows in which it is not constant, rising.
        values: Its values there at the points of a quadrature, as (varying, points, *shape).
        missed: What those values miss.
    """

    means: np.ndarray
    varying: np.ndarray
    values: np.ndarray
    missed: Missed

    @classmethod
    def constant(cls, means: np.ndarray, points: int) -> Self:
        """A datum that is constant in each row, for a quadrature of so many points."""
        values = np.empty((0, points, *means.shape[1:]))
        return cls(
            np.asarray(means, float), np.empty(0, np.intp), values, Missed(*np.zeros((4, 0)))
        )

    def at(self, rows: Rows = slice(None)) -> np.ndarray:
        """The values in some rows at all points, as a new array."""
        values = np.repeat(self.means[rows, None], self.values.shape[1], axis=1)
        if len(self.varying):
            places = self.everywhere(np.arange(1, len(self.varying) + 1))[rows]
            values[places > 0] = self.values[places[places > 0] - 1]
        return values

    def everywhere(self, values: np.ndarray) -> np.ndarray:
        """Extend values for the varying rows by zeros for the others."""
        result = np.zeros((len(self.means), *values.shape[1:]), values.dtype)
        result[self.varying] = values
        return result

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """`at() @ matrix` for a scalar datum, at less cost."""
        result = self.means[:, None] * matrix.sum(axis=0)
        result[self.varying] = self.values @ matrix
        return result

    def reduced(self, reduce: np.ufunc) -> np.ndarray:
        """The least or the greatest value in each row, given `np.minimum` or `np.maximum`."""
        result = self.means.copy()
        result[self.varying] = reduce.reduce(self.values, axis=1)
        return result

    def largest(self) -> np.ndarray:
        """The largest magnitude of a scalar datum in each row."""
        return np.maximum(self.reduced(np.maximum), -self.reduced(np.minimum))

    def flattened(self, rows: np.ndarray, means: np.ndarray) -> Self:
        """The datum with constants in some rows, of which nothing is missed."""
        kept, all_means = ~np.isin(self.varying, rows), self.means.copy()
        all_means[rows] = means
        missed = Missed(*(part[kept] for part in self.missed))
        return type(self)(all_means, self.varying[kept], self.values[kept], missed)

    def __mul__(self, factors: float | np.ndarray) -> Self:
        """A scalar datum times a number, or a number for each row."""
        factors = np.broadcast_to(factors, len(self.means))
        kept = factors[self.varying] != 0
        rows = self.varying[kept]
        missed = Missed(*(np.abs(factors[rows]) * part[kept] for part in self.missed))
        values = factors[rows, None] * self.values[kept]
        return type(self)(factors * self.means, rows, values, missed)

    def __add__(self, other: Self | np.ndarray) -> Self:
        """The sum with another datum, or with a constant for each row."""
        if isinstance(other, np.ndarray):
            values = self.values + other[self.varying, None]
            return replace(self, means=self.means + other, values=values)
        if len(other.varying) == 0 or len(self.varying) == 0:
            return other + self.means if len(other.varying) else self + other.means
        rows = np.union1d(self.varying, other.varying)
        missed = sum(one.everywhere(np.transpose(one.missed))[rows] for one in (self, other))
        values = self.at(rows) + other.at(rows)
        return type(self)(self.means + other.means, rows, values, Missed(*np.transpose(missed)))


class Reading(NamedTuple):
    """A datum, with what else was seen of it in the rows where it varies.

    Attributes:
        table: The datum. Vectors and matrices have one last axis, and scalars none.
        misfits: By component, the largest distance from the polynomial that the quadrature sees.
        noise: By component, the rounding of its values.
        further: The values (rows, points, components) at the checks, and then the lowest and the
            highest that the search met.
        is_rough: Whether the search found that no polynomial fits.
    """

    table: Tabulated
    misfits: np.ndarray
    noise: np.ndarray
    further: np.ndarray
    is_rough: np.ndarray

    @property
    def rough_rows(self) -> np.ndarray:
        """The rows in which it is rough."""
        return self.table.varying[self.is_rough]


def by_variation(
    rows: Rows, *data: Tabulated
) -> Iterator[tuple[Rows, Rows, bool, list[np.ndarray]]]:
    """Part some rows into those where all the data is constant, and the others.

    Yields:
        For each part its places among `rows`, its rows, whether the data varies there, and the
        values of each datum as (rows, 1 or points, *shape).
    """
    if not any(len(datum.varying) for datum in data):
        yield slice(None), rows, False, [datum.means[rows, None] for datum in data]
        return
    varies = np.zeros(len(data[0].means), bool)
    for datum in data:
        varies[datum.varying] = True
    rows = np.arange(len(varies))[rows]
    flat, others = np.flatnonzero(~varies[rows]), np.flatnonzero(varies[rows])
    if len(flat) or not len(others):
        yield flat, rows[flat], False, [datum.means[rows[flat], None] for datum in data]
    if len(others):
        rows = rows[others]
        values = [d.at(rows) if len(d.varying) else d.means[rows, None] for d in data]
        yield others, rows, True, values
