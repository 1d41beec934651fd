"""The block diagonal preconditioner of the mixed system."""

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.problems.hodge.calculus import Complex
from dolfinx_amfem.problems.hodge.space import Space
from dolfinx_amfem.problems.hodge.system import System
from dolfinx_amfem.problems.hodge.transfers import derivative_matrix

from .hiptmair_xu import Cycle


class Blocks:
    """diag(ℓ⁻² P_σ, P_u), where each P approximates the inverse of ℓ⁻² mass + stiffness.

    It is that of `system`, with GAMG's options under `prefix`. If it `is_lean`, for few uses, each
    P is one cycle in place of two, and all components share one multigrid where they can.

    Attributes:
        cycles: That of σ, if there is a σ, and that of u.
    """

    def __init__(self, system: System, prefix: str, is_lean: bool) -> None:
        self._split, self._is_lean = system.split, is_lean
        self.cycles = _cycles(system, prefix, is_lean)[-2:]
        self._weights = system.sigma.lengths**-2 if system.sigma else np.empty(0)

    def times(self, right: np.ndarray) -> np.ndarray:
        """The product with a vector. Collective."""
        parts = np.split(right, [self._split])[-len(self.cycles) :]
        pairs = zip(self.cycles, parts, strict=True)
        result = np.concatenate(
            [cycle.times(part, twice=not self._is_lean) for cycle, part in pairs]
        )
        result[: self._split] *= self._weights
        return result


def _cycles(system: System, prefix: str, is_lean: bool) -> list[Cycle]:
    """The cycles of u and of the two spaces before it, by rising degree."""
    forms, k = system.forms, system.forms.k
    spaces = {k - 2: Space(system.setting, forms, k - 2)} if k >= 2 else {}
    spaces |= {j: space for j, space in ((k - 1, system.sigma), (k, system.u)) if space}
    lowest = Complex(forms.dim, 0, 1, "trimmed")
    is_p1 = 0 in spaces and spaces[0].element == lowest.element(0)
    p1 = spaces[0] if is_p1 else Space(system.setting, lowest, 0)
    # With essential conditions, each component is held on another part of the boundary.
    is_shared = is_lean and not anywhere(system.mesh.comm, len(system.layout.essential))
    hats = Cycle(p1, 0, prefix, p1) if is_shared else p1

    cycles: list[Cycle] = []
    for j, space in spaces.items():
        if space is p1 and isinstance(hats, Cycle):
            cycles.append(hats)
        elif not cycles or j == forms.dim:
            cycles.append(Cycle(space, j, prefix, hats))
        else:
            name = forms.derivative(j - 1)
            d = system.derivative if j == k else derivative_matrix(name, spaces[j - 1], space)
            cycles.append(Cycle(space, j, prefix, hats, (cycles[-1], d)))
    return cycles
