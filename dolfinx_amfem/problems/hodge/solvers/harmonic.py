"""Find the kernel of A: from random forms, take away all that is not harmonic."""

from itertools import count

import numpy as np

from dolfinx_amfem.fem.linear import SolveError
from dolfinx_amfem.problems.hodge.topology import Betti, floating_parts

from .base import Basis, Solver

_MAX_PASSES = 40
_UNLIKELY = 1e-6  # the chance to miss a form where the topology does not tell their number


def find_harmonic_forms(solver: Solver, betti: Betti) -> None:
    """Fill the solver's kernel. Collective."""
    system = solver.system
    if system.forms.k in (0, system.mesh.dim):
        parts, floating = floating_parts(system.state, system.layout, system.forms.k)
        parts = system.u.spread(parts)
        for part in floating:
            solver.kernel.add((parts == part).astype(float))
        return

    generator, found = np.random.default_rng(system.mesh.comm.rank), []
    for i in range(betti.dimension) if betti.is_exact else count():
        if (x := _next_form(solver, generator)) is None:
            if i < betti.dimension:
                raise SolveError(f"it found {i} of the topology's {betti.dimension} harmonic forms")
            break
        found.append(x)
        solver.kernel.add(x[system.split :])
    kernel = Basis(system)
    for x in found:
        kernel.add(solver.polished(x)[system.split :])
    solver.kernel = kernel


def _next_form(solver: Solver, generator: np.random.Generator) -> np.ndarray | None:
    """A nearly harmonic vector on one body, orthogonal to those known; None if there is none."""
    system, u = solver.system, slice(solver.system.split, None)
    x = solver.deflated(system.padded(solver.random_form(generator)))
    for _ in range(_MAX_PASSES):
        excess = solver.deflated(solver.excess(x))
        x = solver.deflated(x - excess)
        if (size := solver.size(x[u])) < _UNLIKELY * solver.faintest:
            return None
        if solver.size(excess[u]) <= solver.settled * size:
            sizes = system.sum_by_body(system.padded(solver.squares(x[u])))
            return x * (system.bodies == sizes.argmax())
    raise SolveError("the number of harmonic forms is in doubt, for one form is nearly harmonic")
