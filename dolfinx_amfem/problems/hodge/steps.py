"""The three problems as the loop sees them."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Choices, Steps, legend_of
from dolfinx_amfem.fem.fields import as_function
from dolfinx_amfem.fem.sampler import Memory, Sampler, data_degree
from dolfinx_amfem.io.fingerprint import moments, slot_keys
from dolfinx_amfem.mesh.domain import Domain, state_of

from .materials import cell_moments
from .solution import EigenSolution, HarmonicSolution, HodgeSolution, estimate_of
from .solvers.base import Solver
from .solvers.choice import methods_for
from .solvers.eigen import find_modes
from .solving import LOADS_FOR_MODES, Task
from .source import project_source
from .space import Space
from .statement import complex_of
from .system import System
from .topology import Layout, layout_of


class _HodgeSteps(Steps[Any]):
    _loads = 1  # about how many the problem solves for, besides those of the harmonic forms
    estimate = staticmethod(estimate_of)

    def __init__(self, problem: Any, choices: Choices) -> None:
        self.problem, self._method, self._options = problem, choices.method, choices.petsc_options
        if self._method not in (None, *methods_for(problem.k)):
            raise ValueError(
                f"Unknown method {self._method!r} for k = {problem.k}. Use "
                f"{' or '.join(map(repr, methods_for(problem.k)))}."
            )
        if choices.estimator != "residual":
            raise ValueError(
                f"Unknown estimator {choices.estimator!r} for {type(problem).__name__}. Use "
                "'residual'."
            )

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The kind of problem, its elements and its essential boundary."""
        mesh, layout = state_of(domain).mesh, layout_of(state_of(domain), self.problem.essential)
        keys = slot_keys(mesh)[layout.essential]
        result: dict[str, Any] = {"kind": type(self.problem).__name__}
        result["element"] = legend_of(self.problem)
        if (essential := moments(mesh.comm, keys, np.ones(len(keys))))[0]:
            result["essential boundary"] = essential
        return result

    def task(self, domain: Domain) -> Task:
        """The problem's Laplacian on a mesh, with the user's solver. Collective."""
        forms = complex_of(self.problem, state_of(domain).mesh.dim)
        layout = layout_of(state_of(domain), self.problem.essential)
        return Task(domain, forms, layout, self._loads, self._method, self._options)

    def common(
        self, domain: Domain, solver: Solver, spent: int = 0
    ) -> tuple[Any, Domain, int, int, list[fem.Function], Layout]:
        """The fields that all solutions begin with. The `spent` iterations do not count."""
        system, iterations, forms = solver.system, solver.iterations - spent, solver.kernel.forms
        harmonic = [_function(domain, system.u, q, f"harmonic_{i}") for i, q in enumerate(forms)]
        return self.problem, domain, system.dofs, iterations, harmonic, system.layout


class LaplacianSteps(_HodgeSteps):
    """The steps of `HodgeLaplacian`."""

    _memory: Memory  # the sampler's, from the level before

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> HodgeSolution:
        """Solve in full."""
        forms = complex_of(self.problem, state_of(domain).mesh.dim)
        memory = earlier and self._memory.moved(state_of(earlier.domain), state_of(domain))
        if state_of(domain).bend:  # no source is a polynomial on the straight cells
            sampler = Sampler(domain, data_degree(forms.degree), memory)
        else:
            sampler = Sampler.for_load(domain, forms.degree, self.problem.source, memory)
        source, self._memory = project_source(self.problem.source, sampler, forms), sampler.memory

        def finish(solver: Solver) -> HodgeSolution:
            system, kernel, spent = solver.system, solver.kernel, solver.iterations
            load = system.u.load(source.rows)
            sigma, u = np.split(solver.solve(load), [system.split])
            p = system.dot(kernel.forms, load) @ kernel.forms  # p = Σ_i (f, q_i) q_i
            return HodgeSolution(
                *self.common(domain, solver, spent),
                _function(domain, system.sigma, sigma, "sigma") if system.sigma else None,
                _function(domain, system.u, u, "u"),
                _function(domain, system.u, p, "p") if len(kernel) else None,
                source,
            )

        return self.task(domain).run(finish)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """That of any problem, and the mean of each component of the source in each cell."""
        mesh = state_of(domain).mesh
        forms = complex_of(self.problem, mesh.dim)
        # Checkpoints hold the values of the plain quadrature, which a search would change.
        sampler = Sampler(domain, data_degree(forms.degree), is_checked=False)
        means = project_source(self.problem.source, sampler, forms).rows.mean(axis=1)
        return super().fingerprint(domain) | {"source": cell_moments(sampler, means)}


class HarmonicSteps(_HodgeSteps):
    """The steps of `HarmonicForms`."""

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> HarmonicSolution:
        """Solve in full."""
        return self.task(domain).run(lambda s: HarmonicSolution(*self.common(domain, s)))


class EigenSteps(_HodgeSteps):
    """The steps of `HodgeEigenproblem`. Options that begin with "eps_" go to SLEPc."""

    _loads = LOADS_FOR_MODES

    def __init__(self, problem: Any, choices: Choices) -> None:
        super().__init__(problem, choices)
        if not find_spec("slepc4py"):
            raise ImportError(
                f"{type(problem).__name__} needs slepc4py. Install it from where your petsc4py "
                "came."
            )
        given = self._options
        self.of_slepc = {name: given[name] for name in given if name.startswith("eps_")}
        self._options = {name: given[name] for name in given if name not in self.of_slepc}

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> EigenSolution:
        """Solve in full."""

        def finish(solver: Solver) -> EigenSolution:
            system = solver.system
            values, vectors, is_coclosed = find_modes(solver, self.problem.count, self.of_slepc)
            sigmas, modes = vectors[:, : system.split], self.modes(domain, system, vectors)
            rows = [system.sigma.rows(sigma) if system.sigma else None for sigma in sigmas]
            return EigenSolution(*self.common(domain, solver), values, modes, is_coclosed, rows)

        return self.task(domain).run(finish)

    def modes(self, domain: Domain, system: System, vectors: np.ndarray) -> list[fem.Function]:
        """The u of each of the `vectors` of `system`, on `domain`. Collective."""
        us = vectors[:, system.split :]
        return [_function(domain, system.u, u, f"mode_{i}") for i, u in enumerate(us)]

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """That of any problem, and the count."""
        return super().fingerprint(domain) | {"count": str(self.problem.count)}


def _function(domain: Domain, space: Space, values: np.ndarray, name: str) -> fem.Function:
    return as_function(domain, space.element, space.rows(values), name)
