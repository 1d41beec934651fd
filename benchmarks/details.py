"""The other tables of docs/performance.md.

    python details.py [TABLE ...]

The table "spe10" needs the environment variable SPE10, the path of the permeability file.
"""

import os
import sys
import time

from processes import CASES, header, row, run


def probe(*arguments: object, ranks: int = 1) -> list[dict]:
    return run("probes.py", *arguments, ranks=ranks).rows


def shares() -> None:
    results = [probe("shares", *arguments)[0] for _, arguments, _ in CASES]
    header("Step", *(name for name, _, _ in CASES))
    for step in results[0]:
        row(step, *(f"{result[step]:.0%}" for result in results))


def scaling() -> None:
    header("Case", "Unknowns", "µs per unknown", "Bytes per unknown", "Iterations", "Two ranks")
    base = run("ours.py", 2, "RT", 1, 1.0).megabytes
    sizes = [
        ("L-shape", 2, 1.06e-2),
        ("L-shape", 2, 3.3e-3),
        ("Fichera", 3, 0.168),
        ("Fichera", 3, 0.077),
    ]
    for name, dim, tol in sizes:
        runs = [run("probes.py", "whole_run", dim, "RT", 1, tol, ranks=n) for n in (1, 2, 1, 2)]
        one, two = (min(result.rows[0]["seconds"] for result in runs[i::2]) for i in (0, 1))
        dofs, iterations = runs[0].rows[0]["dofs"], runs[0].rows[0]["its"]
        memory = (runs[0].megabytes - base) * 2**20 / dofs
        row(name, f"{dofs:,}", 1e6 * one / dofs, memory, iterations, one / two)


def iterations() -> None:
    header("Case", "Ranks", "10⁴ to 10⁵ unknowns", "10⁵ to 10⁶")
    for name in ("l_shape", "fichera", "kellogg", *["spe10"] * ("SPE10" in os.environ)):
        for ranks in (1, 2, 3):
            row(name, ranks, *probe("iterations", name, ranks=ranks)[0].values())


def table(name: str, *arguments: object, ranks: int = 1) -> None:
    results = probe(name, *arguments, ranks=ranks)
    header(*results[0])
    for result in results:
        row(*result.values())


def start_up() -> None:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        run("ours.py", 2, "RT", 1, 0.1)
        times.append(time.perf_counter() - started)
    header("From starting Python to η = 0.1 on the L-shape (s)")
    row(min(times))


TABLES = {
    "shares": shares,
    "scaling": scaling,
    "iterations": iterations,
    "start_up": start_up,
    "solvers": lambda: table("solvers"),
    "refinement": lambda: table("refinement"),
    "bisections": lambda: table("bisections"),
    "bound": lambda: table("bound"),
    "messages": lambda: table("messages", ranks=3),
    "spe10": lambda: table("spe10") if "SPE10" in os.environ else None,
}
for wanted in sys.argv[1:] or TABLES:
    TABLES[wanted]()
