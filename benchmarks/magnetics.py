"""Print the tables of docs/magnetostatics.md. Run it on one rank.

    python magnetics.py energies | iterations | ngsolve PYTHON

PYTHON has NGSolve. The cases are those of the tests.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

from processes import header, row, run

import dolfinx_amfem as amfem

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import magnetic_support as cases


def timed(case: cases.Case, degree: int, rtol: float) -> tuple[amfem.Result, float]:
    """One run, after one that loads the forms. Its bracket must hold the known energy."""
    problem, options = (
        replace(case.problem, degree=degree),
        {"goal": amfem.Energy(), "verbose": False},
    )
    amfem.adapt(problem, case.domain, max_levels=1, method="cg", **options)
    start = time.perf_counter()
    result = amfem.adapt(problem, case.domain, rtol=rtol, **options)
    if result.goal.upper < case.lower or case.upper < result.goal.lower:
        sys.exit(f"{result.goal} misses [{case.lower}, {case.upper}].")
    return result, time.perf_counter() - start


def energies() -> None:
    header("Case", "Degree", "Lower (J)", "Upper (J)", "Unknowns", "s")
    for make in (*cases.STRAIGHT, *cases.CURVED):
        for degree in (1, 2):
            result, seconds = timed(make(), degree, 3e-3 if degree == 1 else 3e-4)
            ends = (f"{end:.6e}" for end in (result.goal.lower, result.goal.upper))
            row(make.__name__, degree, *ends, f"{result.solution.dofs:,}", seconds)


def iterations() -> None:
    header("Permeability", "Degree", "Iterations by level", "Unknowns at the end")
    for permeability in (1, 1e4, 1e6):
        problem, domain, *_ = cases.gapped_core(permeability)
        for degree in (1, 2):
            result = amfem.adapt(
                replace(problem, degree=degree), domain, method="cg", max_dofs=1e5, verbose=False
            )
            counts = ", ".join(str(record.iterations) for record in result.history)
            row(f"{permeability:g}", degree, counts, f"{result.solution.dofs:,}")


def ngsolve(python: str) -> None:
    """The time to 0.1 % of the gapped core's energy."""
    header("Program", "Degree", "Unknowns", "s")
    for degree in (2, 3):
        result, seconds = timed(cases.gapped_core(), degree, 1e-3)
        row("Ours, proven", degree, f"{result.solution.dofs:,}", seconds)
        last = run("ngsolve_magnetics.py", degree, python=python).rows[-1]
        row("NGSolve", degree, f"{last['dofs']:,}", last["seconds"])


if __name__ == "__main__":
    {"energies": energies, "iterations": iterations, "ngsolve": ngsolve}[sys.argv[1]](*sys.argv[2:])
