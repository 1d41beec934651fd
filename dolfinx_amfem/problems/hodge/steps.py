"""The three problems as the loop sees them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Choices, Steps
from dolfinx_amfem.fem.fields import as_function
from dolfinx_amfem.fem.linear import SolveError
from dolfinx_amfem.io.fingerprint import cell_keys, moments, slot_keys
from dolfinx_amfem.mesh.domain import Domain, state_of

from .estimator import HodgeEstimate
from .problem import HarmonicForms, HodgeEigenproblem, HodgeLaplacian, HodgeProblem
from .solution import EigenSolution, HarmonicSolution, HodgeSolution
from .solvers.base import Solver
from .solvers.choice import default_method
from .solvers.direct import DirectSolver
from .solvers.eigen import lowest_modes
from .solvers.harmonic import find_harmonic_forms
from .solvers.minres import MinresSolver
from .solvers.split import SplitSolver
from .source import project_source
from .space import Setting, spaces_for
from .system import System
from .topology import Betti, betti_number, layout_of


class _HodgeSteps[P: HodgeProblem](Steps[Any]):
    _solves_often = False

    def __init__(self, problem: P, choices: Choices) -> None:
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
        return solution._estimate()

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The kind of problem, its elements and its essential boundary."""
        mesh, layout = state_of(domain).mesh, layout_of(state_of(domain), self._problem.essential)
        keys = slot_keys(mesh)[layout.essential]
        result: dict[str, Any] = {"kind": type(self._problem).__name__}
        result["element"] = self._problem._label
        if (essential := moments(mesh.comm, keys, np.ones(len(keys))))[0]:
            result["essential boundary"] = essential
        return result

    @contextmanager
    def _solver(self, domain: Domain) -> Iterator[Solver]:
        """A solver that knows the harmonic forms."""
        state = state_of(domain)
        forms = self._problem._complex(state.mesh.dim)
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
        self, domain: Domain, solver: Solver, forms: dict[str, np.ndarray], spent: int = 0
    ) -> tuple[dict[str, Any], list[fem.Function]]:
        """The attributes that all solutions have, and the functions of further k-forms."""
        system, count = solver.system, len(forms)
        forms = forms | {f"harmonic_{i}": q for i, q in enumerate(solver.kernel.forms)}
        functions = [
            as_function(domain, system.u.element, system.u.rows(values), name)
            for name, values in forms.items()
        ]
        common = {
            "problem": self._problem,
            "domain": domain,
            "dofs": system.dofs,
            "iterations": solver.iterations - spent,
            "harmonic_forms": functions[count:],
            "_layout": system.layout,
        }
        return common, functions[:count]


class LaplacianSteps(_HodgeSteps[HodgeLaplacian]):
    """The steps of `HodgeLaplacian`."""

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> HodgeSolution:
        """Solve in full."""
        forms = self._problem._complex(state_of(domain).mesh.dim)
        source = project_source(self._problem.source, domain, forms)
        with self._solver(domain) as solver:
            system, kernel, spent = solver.system, solver.kernel, solver.iterations
            load = system.u.load(source.rows)
            x = solver.solve(load)
            found, sigma = {"u": x[system.split :]}, None
            if len(kernel):
                found["p"] = system.dot(kernel.forms, load) @ kernel.forms
            if space := system.sigma:
                sigma = as_function(domain, space.element, space.rows(x[: space.size]), "sigma")
            common, (u, *p) = self._common(domain, solver, found, spent)
        return HodgeSolution(**common, sigma=sigma, u=u, p=p[0] if p else None, _source=source)

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """Also the mean of each component of the source in each cell."""
        mesh = state_of(domain).mesh
        source = project_source(self._problem.source, domain, self._problem._complex(mesh.dim))
        keys, means = cell_keys(mesh), source.rows[: mesh.num_owned].mean(axis=1)
        entry = [value for column in means.T for value in moments(mesh.comm, keys, column)]
        return super().fingerprint(domain) | {"source": entry}


class HarmonicSteps(_HodgeSteps[HarmonicForms]):
    """The steps of `HarmonicForms`."""

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> HarmonicSolution:
        """Solve in full."""
        with self._solver(domain) as solver:
            return HarmonicSolution(**self._common(domain, solver, {})[0])


class EigenSteps(_HodgeSteps[HodgeEigenproblem]):
    """The steps of `HodgeEigenproblem`. Options that begin with "eps_" go to SLEPc."""

    _solves_often = True  # some hundred times, which factors serve best

    def __init__(self, problem: HodgeEigenproblem, choices: Choices) -> None:
        super().__init__(problem, choices)
        given = self._options
        self._of_slepc = {name: given[name] for name in given if name.startswith("eps_")}
        self._options = {name: given[name] for name in given if name not in self._of_slepc}

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> EigenSolution:
        """Solve in full."""
        with self._solver(domain) as solver:
            system = solver.system
            values, vectors, is_coclosed = lowest_modes(solver, self._problem.count, self._of_slepc)
            sigmas = [
                system.sigma.rows(x[: system.split]) if system.sigma else None for x in vectors
            ]
            modes = {f"mode_{i}": x[system.split :] for i, x in enumerate(vectors)}
            common, functions = self._common(domain, solver, modes)
        return EigenSolution(
            **common, eigenvalues=values, modes=functions, is_coclosed=is_coclosed, _sigmas=sigmas
        )

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """Also the count."""
        return super().fingerprint(domain) | {"count": str(self._problem.count)}
