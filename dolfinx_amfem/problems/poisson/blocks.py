"""The local matrices that the terms hand to the solvers."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .system import System


@dataclass
class Blocks:
    """Matrices of cells and of boundary facets, in the bases of the reference cell.

    Attributes:
        resistance: A constant K⁻¹ for each cell, as 1 or dim² entries. It stands for the matrix
            ∫K⁻¹σ·τ, which is then never stored.
        on_flux: Pairs of some cells, and a matrix to add to that one for each of them.
        on_slots: Pairs of some slots, and a matrix to add for the flux through each of them.
        on_potential: The matrix ∫c u v of each cell, if there is any.
        springs: Pairs of some boundary facets, and for each the matrix that takes the moments of
            u − u_out to the outflow.
    """

    resistance: np.ndarray
    on_flux: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    on_slots: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    on_potential: np.ndarray | None = None
    springs: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    @classmethod
    def of(cls, system: System) -> Self:
        """The sum over the terms."""
        blocks = cls(np.zeros(system.medium.resistance.means.shape))
        for term in system.terms:
            term.add_blocks(system, blocks)
        return blocks


def summed(pairs: list[tuple[np.ndarray, np.ndarray]], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rising rows that occur in some pairs of `Blocks`, and the sum of their matrices."""
    rows = np.concatenate([np.empty(0, np.intp), *(pair[0] for pair in pairs)])
    if len(pairs) == 1 and (np.diff(rows) > 0).all():
        return pairs[0]
    rows, places = np.unique(rows, return_inverse=True)
    sums = np.zeros((len(rows), size, size))
    np.add.at(sums, places, np.concatenate([sums[:0], *(pair[1] for pair in pairs)]))
    return rows, sums
