"""The resonances of a cavity: curl μ⁻¹ curl E = (ω/c)² εE and div εE = 0, with E × n = 0.

These are the coclosed modes of the Hodge Laplacian of 1-forms, with ε and μ⁻¹ for weights.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.data import Data
from dolfinx_amfem.fem.sampler import Memory, Sampler, data_degree
from dolfinx_amfem.mesh.domain import Domain, state_of

from .calculus import Proxy
from .estimator import HodgeEstimate, Indicators
from .materials import Material, cell_moments, checked_material, read_material
from .solution import EigenSolution
from .solvers.base import Solver
from .solvers.eigen import find_modes
from .statement import positive
from .steps import EigenSteps

_METRES_PER_RADIAN = 299_792_458.0 / (2 * math.pi)  # the wavelength over 2π, at 1 Hz


@dataclass(frozen=True, eq=False)
class CavityModes:
    """The resonances within perfectly conducting walls, for a mesh in metres.

    Static fields and gradients are left out. In 2D the electric field lies in the plane.

    Attributes:
        count: How many to compute, each as often as its multiplicity.
        permittivity: The relative ε: any kind of data, with numbers or symmetric matrices for
            values. It is 1 where a dict gives nothing.
        permeability: The relative μ, likewise. In 2D it is a number.
        near: A frequency in Hz, for the resonances nearest to it in place of the lowest.
        degree: That of the N1curl element.
    """

    count: int
    _: KW_ONLY
    permittivity: Data = 1
    permeability: Data = 1
    near: float | None = None
    degree: int = 1

    k: ClassVar[int] = 1
    family: ClassVar[str] = "trimmed"
    essential: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("count", "degree"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        for name in ("permittivity", "permeability"):
            object.__setattr__(self, name, checked_material(name, getattr(self, name)))
        near = self.near
        if near is not None and not (isinstance(near, Real) and 0 < float(near) < math.inf):
            raise ValueError(f"near must be a positive frequency in Hz or None, not {near!r}.")

    @property
    def _label(self) -> str:
        return f"CavityModes of degree {self.degree}"

    @property
    def _order(self) -> int:
        return self.degree

    def _steps(self, choices: Choices) -> "_CavitySteps":
        return _CavitySteps(self, choices)


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class CavitySolution(EigenSolution):
    """The solution of `CavityModes`.

    Attributes:
        eigenvalues: (ω/c)² for each resonance, in 1/m².
        modes: The electric field of each, with ∫ εE·E = 1.
        harmonic_forms: The static fields, one for each further conductor.
    """

    _materials: dict[Proxy, Material]
    _assumptions: tuple[str, ...]

    @property
    def frequencies(self) -> np.ndarray:
        """The resonant frequencies in Hz, rising."""
        return _METRES_PER_RADIAN * np.sqrt(self.eigenvalues)

    @property
    def numbers(self) -> dict[str, float]:
        """The frequencies, as "frequency_0" and so on."""
        return {f"frequency_{i}": float(value) for i, value in enumerate(self.frequencies)}

    def _indicators(self, materials: Any = None) -> Indicators:
        return super()._indicators(self._materials)

    def _estimate(self) -> HodgeEstimate:
        found = super()._estimate()
        return replace(found, assumptions=found.assumptions + self._assumptions)


class _CavitySteps(EigenSteps):
    _memory: Memory  # the sampler's, from the level before

    def __init__(self, problem: CavityModes, choices: Choices) -> None:
        if problem.near:
            if choices.method not in (None, "direct"):
                raise ValueError("With near, the method must be 'direct'. Leave method out.")
            choices = choices._replace(method="direct")
        super().__init__(problem, choices)

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> CavitySolution:
        problem, task = self.problem, self.task(domain)
        memory = earlier and self._memory.moved(state_of(earlier.domain), state_of(domain))
        sampler = Sampler(domain, data_degree(problem.degree), memory)
        (epsilon, mu), self._memory = self._read(sampler), sampler.memory
        materials = {task.forms.proxy(1): epsilon, task.forms.proxy(2): mu.inverse()}
        target = ((problem.near or 0.0) / _METRES_PER_RADIAN) ** 2

        def finish(solver: Solver) -> CavitySolution:
            values, vectors, is_coclosed = find_modes(solver, problem.count, self.of_slepc, target)
            modes = self.modes(domain, solver.system, vectors)
            common, notes = self.common(domain, solver), tuple(sampler.assumptions)
            sigmas: list[Any] = [None] * len(modes)
            return CavitySolution(*common, values, modes, is_coclosed, sigmas, materials, notes)

        # The multiplier's weight only scales the solvers. With ε²μ, dδ is as large as δd.
        scaling = {task.forms.proxy(0): Material.of_sizes(epsilon.sizes**2 * mu.sizes)}
        return replace(task, materials=materials | scaling, is_coclosed=True).run(finish)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        sampler = Sampler(domain, data_degree(self.problem.degree), is_checked=False)
        epsilon, mu = (cell_moments(sampler, found.table.means) for found in self._read(sampler))
        entries = {"permittivity": epsilon, "permeability": mu}
        return super().fingerprint(domain) | entries | {"near": str(float(self.problem.near or 0))}

    def _read(self, sampler: Sampler) -> tuple[Material, Material]:
        is_plane = sampler.mesh.dim == 2
        return (
            read_material(sampler, "permittivity", self.problem.permittivity),
            read_material(sampler, "permeability", self.problem.permeability, is_plane),
        )
