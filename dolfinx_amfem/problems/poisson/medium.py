"""The permeability on one mesh, with its inverse and its bounds in each cell."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dolfinx_amfem.core.matrices import invert, largest_eigenvalue_bounds
from dolfinx_amfem.fem.tabulated import Tabulated


@dataclass(frozen=True)
class Medium:
    """K in the owned and ghost cells. A last axis has one entry for a scalar, or else dim².

    Attributes:
        permeability: K.
        resistance: K⁻¹. Its `means` are the inverses of the means of K.
        k_mean: The geometric mean of the eigenvalues of K's mean.
        varies: Whether K varies within a cell on any rank.
        further: For each cell in which it varies, its values at points beyond the quadrature's.
        steepness: For those cells, by what factor ∫K⁻¹τ·τ may exceed its quadrature for a
            polynomial τ.
    """

    permeability: Tabulated
    resistance: Tabulated
    k_mean: np.ndarray
    varies: bool
    further: np.ndarray
    steepness: np.ndarray

    @classmethod
    def of(cls, K: Tabulated, varies: bool = False, further: np.ndarray | None = None) -> Self:
        """The medium of a positive definite K, with a steepness of one."""
        inverses, k_mean = invert(K.means)
        resistance = replace(K, means=inverses, values=invert(K.values)[0])
        further = K.values[:, :0] if further is None else further
        return cls(K, resistance, k_mean, varies, further, np.ones(len(K.varying)))

    @cached_property
    def k_size(self) -> np.ndarray:
        """About the largest eigenvalue of K's mean, and no less."""
        return np.ascontiguousarray(largest_eigenvalue_bounds(self.permeability.means))

    @cached_property
    def ceiling(self) -> np.ndarray:
        """For each cell a constant that K does not exceed."""
        K = self.permeability
        return self._scaled(K.means, self._ratios(self.resistance, K.values, self.further))

    @cached_property
    def largest_resistance(self) -> np.ndarray:
        """For each cell a constant that K⁻¹ does not exceed."""
        R, further = self.resistance, invert(self.further)[0]
        return self._scaled(R.means, self._ratios(self.permeability, R.values, further))

    @cached_property
    def felt_resistance(self) -> np.ndarray:
        """The same for the energy of polynomials, which hardly feel a thin layer of low K."""
        R, largest = self.resistance, self.largest_resistance
        felt = self._scaled(R.means, self.steepness * self._ratios(self.permeability, R.values))
        return np.where(felt[:, :1] < largest[:, :1], felt, largest)

    def _ratios(self, inverse: Tabulated, *values: np.ndarray) -> np.ndarray:
        """For each varying cell, the least multiple of the mean that no value exceeds.

        The eigenvalues of a product M = B A of two SPD matrices are real, so none lies further than
        √(dim − 1) standard deviations from their mean (Wolkowicz and Styan).
        """
        A, B = inverse.means[inverse.varying], np.concatenate(values, axis=1)
        if (dim := math.isqrt(A.shape[1])) == 1:
            return A[:, 0] * B[..., 0].max(axis=1)
        rows = B.reshape(len(B), dim * B.shape[1], dim)
        M = (rows @ A.reshape(-1, dim, dim)).reshape(*B.shape[:2], dim, dim)
        centre = np.einsum("cqii->cq", M) / dim
        M -= centre[..., None, None] * np.eye(dim)
        variance = np.einsum("cqij,cqji->cq", M, M) / dim
        return (centre + np.sqrt((dim - 1) * variance.clip(0))).max(axis=1)

    def _scaled(self, means: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if len(factors):
            means = means.copy()
            means[self.permeability.varying] *= factors[:, None]
        return means
