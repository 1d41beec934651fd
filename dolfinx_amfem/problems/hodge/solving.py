"""Do some work with a solver of the Hodge Laplacian, and with the next solver if that one fails."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field

from dolfinx_amfem.fem.linear import Options, SolveError
from dolfinx_amfem.fem.sampler import data_degree
from dolfinx_amfem.mesh.domain import Domain, state_of

from .calculus import Complex, Proxy
from .materials import Material
from .solvers.base import Solver
from .solvers.choice import Attempt, default_attempts, methods_for
from .solvers.direct import DirectSolver
from .solvers.harmonic import find_harmonic_forms
from .solvers.minres import MinresSolver
from .solvers.split import SplitSolver
from .space import Setting, spaces_for
from .system import System
from .topology import Betti, Layout, betti_number
from .weights import Weights

LOADS_FOR_MODES = 100


@dataclass(frozen=True)
class Task:
    """A Hodge Laplacian to invert.

    Attributes:
        loads: About how many it is inverted for, besides those of the harmonic forms.
        method: The solver; None leaves it to `default_attempts`.
        materials: Those that weight the forms of each proxy.
        is_coclosed: As for `System`.
    """

    domain: Domain
    forms: Complex
    layout: Layout
    loads: int = 1
    method: str | None = None
    options: Options = field(default_factory=dict)
    materials: Mapping[Proxy, Material] | None = None
    is_coclosed: bool = False

    def run[S](self, finish: Callable[[Solver], S]) -> S:
        """Call `finish` with a solver that knows the harmonic forms. Collective."""
        state, forms, layout, options = state_of(self.domain), self.forms, self.layout, self.options
        betti, spaces = betti_number(state, layout, forms.k), spaces_for(self.domain, forms)
        if self.method:
            attempts = [Attempt(self.method)]
        else:
            # Each harmonic form costs about two solves, and so does a search that finds no more.
            searches = (betti.dimension + (not betti.is_exact)) * (0 < forms.k < forms.dim)
            attempts = default_attempts(state.mesh, spaces, forms, self.loads + 2 * searches)
            if options:  # they are written for one solver
                attempts = [Attempt(attempts[0].method)]
        causes, weights = {}, Weights(state, data_degree(forms.degree), self.materials)
        solver: Solver
        for method, limit in attempts:
            with ExitStack() as stack:
                setting = Setting(stack, state.mesh, layout, spaces, weights, method == "direct")
                system = System(state, setting, forms, self.is_coclosed)
                try:
                    if method == "direct":
                        solver = DirectSolver(stack, system, options, betti != Betti(0, True))
                    else:
                        kind = SplitSolver if method == "split" else MinresSolver
                        solver = kind(system, options, limit)
                    find_harmonic_forms(solver, betti)
                    return finish(solver)
                except SolveError as error:
                    causes[method] = f"{str(error).split('. Check')[0]}, by {method!r}. "
        other = next((other for other in methods_for(forms.k) if other not in causes), None)
        remedy = f"Check petsc_options if you gave any, or try method={other!r}. " if other else ""
        raise RuntimeError(
            f"{''.join(causes.values())}{remedy}Look for extremely thin cells, necks or gaps."
        )
