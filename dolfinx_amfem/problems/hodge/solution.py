"""The solutions of the three problems on one mesh."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import legend_of
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import as_rows, root_of_sum
from dolfinx_amfem.mesh.domain import Domain

from .estimator import HodgeEstimate, Indicators, Rows
from .source import Source
from .statement import complex_of
from .topology import Layout


@dataclass(frozen=True, eq=False, repr=False)
class _Solution:
    """What all three have. Their methods are collective.

    Attributes:
        problem: The problem.
        domain: The domain.
        dofs: The unknowns of σ and u on all ranks, the constrained ones included.
        iterations: Those of MINRES, those of "split" on its curl–curl problem, or the applications
            of the direct solver's factors.
        harmonic_forms: An L²-orthonormal basis of the discrete harmonic forms.
    """

    problem: Any
    domain: Domain
    dofs: int
    iterations: int
    harmonic_forms: list[fem.Function]
    _layout: Layout

    def __repr__(self) -> str:
        return f"<Solution of {legend_of(self.problem)}: {self.dofs:,} unknowns>"

    @property
    def numbers(self) -> dict[str, float]:
        """Further results by name."""
        return {}

    def _indicators(self, materials: Any = None) -> Indicators:
        forms = complex_of(self.problem, self.domain.mesh.topology.dim)
        return Indicators(self.domain, forms, self._layout, materials)

    def _gap(self, indicators: Indicators) -> np.ndarray:
        """Σ_i D_T(q_i, 0) over the harmonic forms."""
        terms = (indicators.gap(as_rows(self.domain, q)) for q in self.harmonic_forms)
        return sum(terms, np.zeros_like(indicators.h))


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class HarmonicSolution(_Solution):
    """The solution of `HarmonicForms`."""

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The harmonic forms, as "harmonic_0" and so on."""
        return {q.name: q for q in self.harmonic_forms}

    def norm(self) -> float:
        """The root of the number of forms, each of which has unit norm."""
        return math.sqrt(len(self.harmonic_forms))

    def _estimate(self) -> HodgeEstimate:
        indicators = self._indicators()
        parts = {"gap": self._gap(indicators)}
        for q in self.harmonic_forms:  # they stand for p, whose norm has no ℓ
            for name, term in indicators.geometry(Rows(None, p=as_rows(self.domain, q)), 1).items():
                parts[name] = parts.get(name, 0) + term
        return indicators.estimate(parts)


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class HodgeSolution(_Solution):
    """The solution of `HodgeLaplacian`. Its `iterations` leave out those for the harmonic forms.

    Attributes:
        sigma: σ_h = δu_h; None for k = 0.
        u: u_h, which is orthogonal to the harmonic forms.
        p: The harmonic part of the source; None if there are no harmonic forms.
    """

    sigma: fem.Function | None
    u: fem.Function
    p: fem.Function | None
    _source: Source

    @property
    def fields(self) -> dict[str, fem.Function]:
        """Those of "u", "sigma" and "p" that exist."""
        return {f.name: f for f in (self.u, self.sigma, self.p) if f is not None}

    def norm(self) -> float:
        """(‖σ‖²/ℓ² + ‖dσ‖² + ‖u‖²/ℓ⁴ + ‖du‖²/ℓ² + ‖p‖²)^½, the norm of the estimated error."""
        indicators = self._indicators()
        return root_of_sum(self.domain, indicators.squares(self._rows(), indicators.lengths))

    def _rows(self) -> Rows:
        sigma, p = (None if f is None else as_rows(self.domain, f) for f in (self.sigma, self.p))
        return Rows(as_rows(self.domain, self.u), sigma, p, self._source.rows)

    def _estimate(self) -> HodgeEstimate:
        indicators, rows = self._indicators(), self._rows()
        lengths = indicators.lengths
        parts = indicators.residuals(rows, lengths) | indicators.geometry(rows, lengths)
        parts["oscillation"] = indicators.data(self._source, self.problem.k)
        if self.harmonic_forms and self.u.ufl_shape:
            # The discrete harmonic forms add D_T(p, 0) + ℓ⁻⁴ ‖u‖² Σ_i D_T(q_i, 0).
            parts["p"] = indicators.gap(rows.p)
            parts["gap"] = self._gap(indicators) * indicators.squared_on_body(rows.u) / lengths**4
        return indicators.estimate(parts, *self._source.assumptions)


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class EigenSolution(_Solution):
    """The solution of `HodgeEigenproblem`.

    Attributes:
        eigenvalues: The smallest positive eigenvalues, rising.
        modes: An L²-orthonormal u for each.
        is_coclosed: Whether each mode has δu = 0; the others have du = 0. For k = 1 these are the
            divergence-free modes, the solutions of Maxwell's equations.
    """

    eigenvalues: np.ndarray
    modes: list[fem.Function]
    is_coclosed: np.ndarray
    _sigmas: list[np.ndarray | None]

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The modes, as "mode_0" and so on."""
        return {mode.name: mode for mode in self.modes}

    @property
    def numbers(self) -> dict[str, float]:
        """The eigenvalues, as "eigenvalue_0" and so on."""
        return {f"eigenvalue_{i}": float(value) for i, value in enumerate(self.eigenvalues)}

    def norm(self) -> float:
        """The root of the number of modes, each of which has unit norm."""
        return math.sqrt(len(self.modes))

    def _estimate(self) -> HodgeEstimate:
        """Each mode solves the Laplacian for f − p = λu, and has its own length λ^(−1/2)."""
        indicators, parts = self._indicators(), {}
        for value, mode, sigma in zip(self.eigenvalues, self.modes, self._sigmas, strict=True):
            u, length = as_rows(self.domain, mode), value**-0.5
            terms = indicators.residuals(Rows(u, sigma, -value * u), length)
            terms |= indicators.geometry(Rows(u, sigma), length)
            parts[mode.name] = sum(terms.values()) / value**2
        return indicators.estimate(parts)


def estimate_of(solution: HodgeSolution | HarmonicSolution | EigenSolution) -> HodgeEstimate:
    """The estimate of the error. Collective."""
    return solution._estimate()
