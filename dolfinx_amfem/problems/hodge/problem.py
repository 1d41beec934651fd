"""The three problems, as users state them."""

from dataclasses import dataclass

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.fem.data import Data, frozen

from .statement import HodgeProblem, positive
from .steps import EigenSteps, HarmonicSteps, LaplacianSteps


@dataclass(frozen=True, eq=False)
class HodgeLaplacian(HodgeProblem):
    """σ = δu and dσ + δdu = f − p, with p harmonic and u orthogonal to all harmonic forms.

    In every proxy this is −Δu = f − p. It is bound to no mesh.

    Attributes:
        k: The degree of the form u. It is a scalar for k = 0 and k = n, and otherwise a vector.
        source: f: a number or vector, a function of `x` written with NumPy or UFL, a `Constant`,
            a `Function` on the initial mesh, or a dict of these by cell tag, in which the key
            `...` stands for the rest. It is zero where a dict gives nothing.
        degree: The polynomial degree as Basix counts it. The error falls like h to this power.
        family: "trimmed" for N1curl and RT, or "full" for N2curl and BDM.
        essential: Where the traces of σ and u vanish: nowhere (False), on the whole boundary
            (True), or on a list of facet tags. The rest has the natural conditions.
    """

    source: Data

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "source", frozen("source", self.source))

    def _steps(self, choices: Choices) -> LaplacianSteps:
        return LaplacianSteps(self, choices)


@dataclass(frozen=True, eq=False)
class HarmonicForms(HodgeProblem):
    """The k-forms q with dq = 0 and δq = 0. The attributes are those of `HodgeLaplacian`.

    Its estimate bounds the gap between the true and the discrete harmonic forms.
    """

    def _steps(self, choices: Choices) -> HarmonicSteps:
        return HarmonicSteps(self, choices)


@dataclass(frozen=True, eq=False)
class HodgeEigenproblem(HodgeProblem):
    """(dδ + δd)u = λu for the smallest λ > 0. The other attributes are those of `HodgeLaplacian`.

    Attributes:
        count: How many eigenvalues to compute, each as often as its multiplicity.
    """

    count: int

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "count", positive("count", self.count))

    def _steps(self, choices: Choices) -> EigenSteps:
        return EigenSteps(self, choices)
