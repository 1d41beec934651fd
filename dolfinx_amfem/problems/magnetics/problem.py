"""The problem, as users state it."""

from dataclasses import dataclass

from dolfinx_amfem.adaptive.protocols import Choices

from .statement import Statement
from .steps import MagneticSteps


@dataclass(frozen=True, eq=False, kw_only=True)
class Magnetostatics(Statement):
    """curl H = J, div B = 0 and B = μ₀μH + B_r, in SI units. It is bound to no mesh.

    In 2D the fields lie in the plane, and the current flows along z.

    Attributes:
        permeability: The relative μ: any kind of data, with numbers or symmetric matrices for
            values. It is 1 where a dict gives nothing.
        remanence: The vector B_r of permanent magnets, in teslas: any kind of data.
        current_density: J in A/m²: any kind of data. It is a vector free of divergence, or in 2D
            a scalar.
        coils: A dict from names to `Coil` objects, whose currents add to J.
        tangential_h: By facet tag, 0.0 for H × n = 0, or the vector of a uniform field in A/m
            whose H × n the wall has.
        normal_b: For the rest of the boundary, 0.0 for B·n = 0, or the vector of a uniform field
            in teslas whose B·n it has.
        degree: That of the vector potential. The error falls like h to this power.
    """

    @property
    def _label(self) -> str:
        return f"Magnetostatics of degree {self.degree}"

    @property
    def _order(self) -> int:
        return self.degree

    def _steps(self, choices: Choices) -> MagneticSteps:
        return MagneticSteps(self, choices)
