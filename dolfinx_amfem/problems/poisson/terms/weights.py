"""What the terms with a scalar weight W ≥ 0 share, as the reaction and Robin's condition have."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.fem.tabulated import Reading, Tabulated

# Where a weight is taken as constant, it is at least this share of its largest value.
_LEAST_SHARE = 1e-3
# A weight that is divided by is taken as constant where it varies by this factor.
_STEEP = 4


class Weight(NamedTuple):
    """The W̄ that stands for W, and how they differ in the rows where W varies.

    The flux W̄ H of the discrete solution is in balance, but the bound measures with W. So it takes
    W H for the flux, which leaves the flow (W − W̄) H unbalanced, and ‖D‖² grows by at most the
    share max|W − W̄| / W̄. In a bracket, (W S, S*) and (W D, D*)/2 change by the same share.

    Attributes:
        table: W̄.
        least: A lower bound of W in every row.
        rows: Those in which W varies.
        mean: The size of the mean of W − W̄.
        most: Its largest size.
        is_rough: Whether W̄ is a constant there.
    """

    table: Tabulated
    least: np.ndarray
    rows: np.ndarray
    mean: np.ndarray
    most: np.ndarray
    is_rough: np.ndarray

    def unbalanced(self, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds of the mean of (W − W̄) H and of its root mean square, from H in those rows."""
        size = np.abs(H).max(axis=1)
        mean = np.minimum(self.mean * size + self.most * np.ptp(H, axis=1) / 2, self.most * size)
        return mean, self.most * size

    @property
    def shares(self) -> np.ndarray:
        """max|W − W̄| / W̄ in those rows."""
        means = self.table.means[self.rows]
        return self.most / np.where(means > 0, means, np.inf)


def refuse_negative_numbers(given: list[tuple[str, Any]]) -> None:
    """Check pairs of a label and a datum, as far as that needs no mesh."""
    for label, value in given:
        if not callable(value) and np.any(value < 0):
            raise ValueError(f"{label} is negative. Give values from zero up.")


def as_weight(
    comm: MPI.Intracomm, name: str, reading: Reading, near: Callable[[int], str], is_divisor: bool
) -> Weight:
    """Check a weight, and make it a constant where no polynomial fits. Collective.

    Args:
        comm: The communicator.
        name: What messages call it.
        reading: Its samples.
        near: The place of a row, for a message.
        is_divisor: Whether the quadrature must integrate 1/W too.
    """
    W, rows = reading.table, reading.table.varying
    # The values of a rough row are those of a polynomial, which overshoots.
    values = np.where(reading.is_rough[:, None], reading.further[:, :1, 0], W.values)
    values = np.hstack([values, reading.further[..., 0]])
    low, high = values.min(axis=1), values.max(axis=1)
    least = W.means.copy()
    least[rows] = np.where(low < -1e-9 * high, low, low.clip(0))
    with collective(comm):
        if (least < 0).any():
            where = near(int((least < 0).argmax()))
            raise ValueError(f"{name} is negative at {where}. Give values from zero up.")
    is_rough = (
        reading.is_rough | (W.missed.rest > 0.1 * high) | (is_divisor & (high > _STEEP * low))
    )
    means = np.where(is_rough, W.means[rows].clip(_LEAST_SHARE * high, high), W.means[rows])
    most = np.where(is_rough, np.maximum(high - means, means - low), W.missed.rest) + W.missed.noise
    mean = W.missed.mean + np.abs(means - W.means[rows]) + W.missed.noise
    return Weight(W.flattened(rows[is_rough], means[is_rough]), least, rows, mean, most, is_rough)
