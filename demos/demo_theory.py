"""The theorems of Holst, Li, Mihalik and Szypowski, checked by computation.

The paper's algorithm runs on a square with holes, a cube with a tunnel and a cube with a cavity,
for an oscillating source with a known solution. Each function of a `Step` below returns the least
constant for which one inequality holds in that step. docs/theory.md discusses them.

Expect constants that do not grow, and single marking to do as well as separate marking. With
--rates it also measures the rates for several θ, which takes some minutes.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_amfem as amfem

COMM, THETA = MPI.COMM_WORLD, 0.6
CASES = [(domain, family) for domain in ("holes", "tunnel", "cavity") for family in ("RT", "BDM")]
# The paper's algorithm: each marked cell is bisected once, and each level is solved in full.
PAPER = {"refinement": "nvb", "bisections": 1, "economical": False, "verbose": False}


@dataclass
class Step:
    """Squared quantities on a mesh H and, with `next_`, on its refinement h."""

    dim: int
    error: float
    eta: float
    osc: float
    next_error: float
    next_eta: float
    next_osc: float
    eta_refined: float  # over the cells of H that were refined
    osc_refined: float
    change: float  # ‖σ_h − σ_H‖², and its three parts
    curl_part: float
    harmonic_part: float
    gradient_part: float


def reliability(s: Step) -> float:
    """C₁ in error² ≤ C₁ η²."""
    return s.error / s.eta


def efficiency(s: Step) -> float:
    """1/C₂ in C₂ η² ≤ error² + osc²."""
    return s.eta / (s.error + s.osc)


def quasi_orthogonality(s: Step) -> float:
    """C₀ for all ε at once: (σ − σ_h, σ_h − σ_H)² ≤ C₀ error_h² osc²(refined cells)."""
    return ((s.error - s.next_error - s.change) / 2) ** 2 / (s.next_error * s.osc_refined)


def gradient_bound(s: Step) -> float:
    """The C₀ of the proof, which bounds the gradient part of the change by osc²(refined cells)."""
    return s.gradient_part / s.osc_refined


def oscillation_reduction(s: Step) -> float:
    """At most 1 if osc_h² ≤ osc_H² − λ* osc²(refined cells), with λ* = 1 − 2^(−2/n)."""
    return (s.next_osc + (1 - 2 ** (-2 / s.dim)) * s.osc_refined) / s.osc


def estimator_reduction(s: Step) -> float:
    """C₃ in η_h² ≤ β η_H² + C₃ ‖σ_h − σ_H‖², for β = 1 − λθ²/2 and λ = 1 − 2^(−1/n)."""
    beta = 1 - (1 - 2 ** (-1 / s.dim)) * THETA**2 / 2
    return max(s.next_eta - beta * s.eta, 0) / s.change


def discrete_upper_bound(s: Step) -> float:
    """C₅² in ‖σ_h − σ_H‖² ≤ C₅² η²(refined cells), here without their neighbours."""
    return s.change / s.eta_refined


def harmonic_share(s: Step) -> float:
    """The harmonic part of ‖σ_h − σ_H‖², which the upper bounds need to stay below 1."""
    return s.harmonic_part / (s.change + 1e-12 * s.eta)  # a first step may change nothing


def contraction(s: Step) -> float:
    """γ for the total error with ε = 0.01, ρ = 0.1 and ζ = 1."""
    before = 0.99 * s.error + 0.1 * s.eta + s.osc
    return (0.99 * s.next_error + 0.1 * s.next_eta + s.next_osc) / before


def marking_lemma_step(s: Step) -> float:
    """By what share error² + osc² falls further than ‖σ_h − σ_H‖². One proof needs it ≤ 0."""
    return 1 - (s.next_error + s.next_osc + s.change) / (s.error + s.osc)


CHECKS = [
    reliability,
    efficiency,
    quasi_orthogonality,
    gradient_bound,
    oscillation_reduction,
    estimator_reduction,
    discrete_upper_bound,
    harmonic_share,
    contraction,
    marking_lemma_step,
]


def squared_norm(field: Any, degree: int = 2) -> float:
    """The squared L² norm."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(field**2 * ufl.dx(degree=degree))))


def cell_sum(function: fem.Function, cells: np.ndarray | None = None) -> float:
    """The sum of a DG0 function over some owned cells, or all."""
    space = function.function_space
    dofs = space.dofmap.list[: space.mesh.topology.index_map(space.mesh.topology.dim).size_local]
    return COMM.allreduce(function.x.array[dofs if cells is None else dofs[cells]].sum())


def constants(
    domain: str,
    family: str,
    estimate: Callable[[amfem.Solution], amfem.Estimate] = amfem.estimate,
    marking: Any = "dorfler",
) -> dict[str, float]:
    """The worst value of each check over a run."""
    example = getattr(amfem.gallery, domain)()
    dim, problem = example.domain.mesh.topology.dim, replace(example.problem, family=family)
    options = PAPER | {"max_levels": {2: 15, 3: 9}[dim], "imbalance": None, "marking": marking}

    def measure(level: amfem.Result) -> tuple[amfem.Solution, amfem.Estimate, list[float]]:
        solution, found = level.solution, estimate(level.solution)
        exact = example.exact_flux(ufl.SpatialCoordinate(level.domain.mesh))
        error = squared_norm(exact - solution.flux, degree=10)
        return (
            solution,
            found,
            [error, cell_sum(found.eta_squared), cell_sum(found.oscillation_squared)],
        )

    steps = []
    measured = map(measure, amfem.levels(problem, example.domain, theta=THETA, **options))
    for (coarse, found, before), (fine, _, after) in pairwise(measured):
        refined = np.bincount(fine.domain.parent_cell) > 1
        local = [cell_sum(term, refined) for term in (found.eta_squared, found.oscillation_squared)]
        change = amfem.transfer(coarse.flux, fine.domain)
        change.x.array[:] = fine.flux.x.array - change.x.array
        split = map(squared_norm, (change, *amfem.hodge_decomposition(change)))
        steps.append(Step(dim, *before, *after, *local, *split))
    return {check.__name__: max(map(check, steps)) for check in CHECKS}


def singular_run(domain: str, family: str, **options: Any) -> amfem.Result:
    """A run whose source oscillates, and also excites the re-entrant corners and edges."""
    problem = amfem.MixedPoisson(lambda x: 1 + np.sin(9 * x[0] + 5 * x[1]) / 2, family=family)
    return amfem.adapt(problem, getattr(amfem.gallery, domain)().domain, **PAPER | options)


def rate(result: amfem.Result) -> float:
    """The s in η ~ N^(−s), over the last tenfold growth."""
    dofs, eta = np.array([(record.dofs, record.eta) for record in result.history]).T
    late = dofs > dofs[-1] / 10
    return -np.polyfit(np.log(dofs[late]), np.log(eta[late]), 1)[0]


def report(name: str, values: list[Any], style: str = ".4g") -> None:
    """Print a row of the table."""
    if COMM.rank == 0:
        print(f"{name:22}", *(f"{value:{style}}".rjust(11) for value in values), flush=True)


def main(output: Path = Path("output"), rates: bool = False) -> dict[str, amfem.Result]:
    """Print the constants, and compare the paper's marking with the two it sets itself against."""
    report("", [" ".join(case) for case in CASES], "")
    columns = [constants(*case) for case in CASES]
    for name in columns[0]:
        report(name, [column[name] for column in columns])
    for theta in (0.3, 0.5, 0.7, 1.0) if rates else ():
        runs = (singular_run(*case, theta=theta, max_dofs=300_000) for case in CASES)
        report(f"rate for theta = {theta}", list(map(rate, runs)), ".2f")

    methods = {
        "single marking": {},
        "separate marking": {"marking": "separate"},
        "H(div) estimator": {"estimator": "hdiv"},
    }
    results = {
        label: singular_run("holes", "BDM", max_dofs=50_000, **options)
        for label, options in methods.items()
    }
    report("", ["rate", "unknowns", "eta"], "")
    for label, result in results.items():
        report(label, [rate(result), result.solution.dofs, result.estimate.eta])
    amfem.plot.convergence(results, output / "markings.png")
    return results


if __name__ == "__main__":
    main(rates="--rates" in sys.argv)
