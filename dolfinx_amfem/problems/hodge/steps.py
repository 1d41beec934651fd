"""The three problems as the loop sees them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Choices, Steps
from dolfinx_amfem.fem.data import Data
from dolfinx_amfem.fem.fields import as_function
from dolfinx_amfem.fem.linear import SolveError
from dolfinx_amfem.io.fingerprint import cell_keys, moments, slot_keys
from dolfinx_amfem.mesh.domain import Domain, state_of

from .estimator import HodgeEstimate
from .solution import EigenSolution, HarmonicSolution, HodgeSolution, estimate_of
from .solvers.base import Solver
from .solvers.choice import default_method
from .solvers.direct import DirectSolver
from .solvers.eigen import lowest_modes
from .solvers.harmonic import find_harmonic_forms
from .solvers.minres import MinresSolver
from .solvers.split import SplitSolver
from .source import project_source
from .space import Setting, Space, spaces_for
from .statement import HodgeProblem, complex_of, label_of
from .system import System
from .topology import Betti, Layout, betti_number, layout_of


class _HodgeSteps(Steps[Any]):
    _solves_often = False

    def __init__(self, problem: HodgeProblem, choices: Choices) -> None:
        self._problem, self._method, self._options = problem, choices.method, choices.petsc_options
        known = ("direct", "minres", "split") if problem.k == 1 else ("direct", "minres")
        if self._method not in (None, *known):
            raise ValueError(
                f"Unknown method {self._method!r} for k = {problem.k}. Use "
                f"{' or '.join(map(repr, known))}."
            )
        if choices.estimator != "residual":
            raise ValueError(
                f"Unknown estimator {choices.estimator!r} for {type(problem).__name__}. Use "
                "'residual'."
            )

    def estimate(self, solution: HodgeSolution | HarmonicSolution | EigenSolution) -> HodgeEstimate:
        """Estimate the error."""
        return estimate_of(solution)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The kind of problem, its elements and its essential boundary."""
        mesh, layout = state_of(domain).mesh, layout_of(state_of(domain), self._problem.essential)
        keys = slot_keys(mesh)[layout.essential]
        result: dict[str, Any] = {"kind": type(self._problem).__name__}
        result["element"] = label_of(self._problem)
        if (essential := moments(mesh.comm, keys, np.ones(len(keys))))[0]:
            result["essential boundary"] = essential
        return result

    @contextmanager
    def _solver(self, domain: Domain) -> Iterator[Solver]:
        """A solver that knows the harmonic forms."""
        state = state_of(domain)
        forms = complex_of(self._problem, state.mesh.dim)
        layout = layout_of(state, self._problem.essential)
        betti = betti_number(state, layout, forms.k)
        spaces = spaces_for(domain, forms)
        method = self._method or default_method(
            state.mesh, spaces, layout, forms, betti, self._solves_often
        )
        with ExitStack() as stack:
            setting = Setting(stack, state.mesh, layout, spaces, is_plain=method == "direct")
            system = System(state, setting, forms)
            try:
                solver: Solver
                if method == "direct":
                    solver = DirectSolver(stack, system, self._options, betti != Betti(0, True))
                elif method == "split":
                    solver = SplitSolver(system, self._options)
                else:
                    solver = MinresSolver(system, self._options)
                find_harmonic_forms(solver, betti)
                yield solver
            except SolveError as error:
                cause = str(error).split(". Check petsc_options")[0]
                other = "minres" if method == "direct" else "direct"
                raise RuntimeError(
                    f"{cause}. Check petsc_options if you gave any; otherwise try "
                    f"method={other!r}, and look for extremely thin cells."
                ) from None

    def _common(
        self, domain: Domain, solver: Solver, spent: int = 0
    ) -> tuple[HodgeProblem, Domain, int, int, list[fem.Function], Layout]:
        """The fields that all solutions begin with. The `spent` iterations do not count."""
        system = solver.system
        harmonic = [
            _function(domain, system.u, q, f"harmonic_{i}")
            for i, q in enumerate(solver.kernel.forms)
        ]
        return (
            self._problem,
            domain,
            system.dofs,
            solver.iterations - spent,
            harmonic,
            system.layout,
        )


class LaplacianSteps(_HodgeSteps):
    """The steps of `HodgeLaplacian`."""

    def __init__(self, problem: HodgeProblem, choices: Choices, source: Data) -> None:
        super().__init__(problem, choices)
        self._source = source

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> HodgeSolution:
        """Solve in full."""
        forms = complex_of(self._problem, state_of(domain).mesh.dim)
        source = project_source(self._source, domain, forms)
        with self._solver(domain) as solver:
            system, kernel, spent = solver.system, solver.kernel, solver.iterations
            load = system.u.load(source.rows)
            sigma, u = np.split(solver.solve(load), [system.split])
            p = system.dot(kernel.forms, load) @ kernel.forms
            return HodgeSolution(
                *self._common(domain, solver, spent),
                _function(domain, system.sigma, sigma, "sigma") if system.sigma else None,
                _function(domain, system.u, u, "u"),
                _function(domain, system.u, p, "p") if len(kernel) else None,
                source,
            )

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """Also the mean of each component of the source in each cell."""
        mesh = state_of(domain).mesh
        source = project_source(self._source, domain, complex_of(self._problem, mesh.dim))
        keys, means = cell_keys(mesh), source.rows[: mesh.num_owned].mean(axis=1)
        entry = [value for column in means.T for value in moments(mesh.comm, keys, column)]
        return super().fingerprint(domain) | {"source": entry}


class HarmonicSteps(_HodgeSteps):
    """The steps of `HarmonicForms`."""

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> HarmonicSolution:
        """Solve in full."""
        with self._solver(domain) as solver:
            return HarmonicSolution(*self._common(domain, solver))


class EigenSteps(_HodgeSteps):
    """The steps of `HodgeEigenproblem`. Options that begin with "eps_" go to SLEPc."""

    _solves_often = True  # some hundred times, which factors serve best

    def __init__(self, problem: HodgeProblem, choices: Choices, count: int) -> None:
        super().__init__(problem, choices)
        if not find_spec("slepc4py"):
            raise ImportError(
                "HodgeEigenproblem needs slepc4py. Install it from where your petsc4py came."
            )
        self._count, given = count, self._options
        self._of_slepc = {name: given[name] for name in given if name.startswith("eps_")}
        self._options = {name: given[name] for name in given if name not in self._of_slepc}

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> EigenSolution:
        """Solve in full."""
        with self._solver(domain) as solver:
            system = solver.system
            values, vectors, is_coclosed = lowest_modes(solver, self._count, self._of_slepc)
            sigmas, us = np.split(vectors, [system.split], axis=1)
            modes = [_function(domain, system.u, u, f"mode_{i}") for i, u in enumerate(us)]
            rows = [system.sigma.rows(sigma) if system.sigma else None for sigma in sigmas]
            return EigenSolution(*self._common(domain, solver), values, modes, is_coclosed, rows)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """Also the count."""
        return super().fingerprint(domain) | {"count": str(self._count)}


def _function(domain: Domain, space: Space, values: np.ndarray, name: str) -> fem.Function:
    return as_function(domain, space.element, space.rows(values), name)
