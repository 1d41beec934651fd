"""The other tables of docs/performance.md.

    python details.py [TABLE ...]

The reservoirs need the environment variables SPE9 and SPE10, the paths of their permeability files.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from processes import CASES, header, row, run

GROUND = ["strip", "anisotropic_square", "thin_aquifer", "anisotropic_cube", "lognormal"]
GROUND += ["spe9"] * ("SPE9" in os.environ) + ["spe10_slab"] * ("SPE10" in os.environ)


def probe(*arguments: object, ranks: int = 1) -> list[dict]:
    return run("probes.py", *arguments, ranks=ranks).rows


def shares() -> None:
    results = [probe("shares", *arguments)[0] for _, arguments in CASES]
    header("Step", *(name for name, _ in CASES))
    for step in results[0]:
        row(step, *(f"{result[step]:.0%}" for result in results))


def scaling() -> None:
    costs = "µs per unknown", "Bytes per unknown", "Iterations"
    header("Case", "Unknowns", *costs, "Two ranks", "Two runs")
    base = run("ours.py", 2, "RT", 1, 1.0).megabytes
    sizes = [("L-shape", 2, tol) for tol in (1.04e-2, 7e-3, 3.15e-3)]
    sizes += [("Fichera", 3, tol) for tol in (0.146, 0.115, 0.07)]
    for name, dim, tol in sizes:
        ours = partial(run, "ours.py", dim, "RT", 1, tol)
        runs = [ours(ranks=n) for n in (1, 2, 1, 2)]
        one, two = (min(result.rows[0]["seconds"] for result in runs[i::2]) for i in (0, 1))
        with ThreadPoolExecutor() as pool:
            beside = max(
                job.result().rows[0]["seconds"] for job in [pool.submit(ours) for _ in "12"]
            )
        dofs, iterations = runs[0].rows[0]["dofs"], runs[0].rows[0]["its"]
        memory = (runs[0].megabytes - base) * 2**20 / dofs
        row(name, f"{dofs:,}", 1e6 * one / dofs, memory, iterations, one / two, 2 * one / beside)


def iterations() -> None:
    header("Case", *(f"RT{degree}, {ranks}" for degree in (1, 2) for ranks in ("1 rank", "2", "3")))
    for name in ("l_shape", "fichera", "kellogg", *GROUND, *["spe10"] * ("SPE10" in os.environ)):
        by_ranks = [probe("iterations", name, ranks=ranks)[0] for ranks in (1, 2, 3)]
        row(f"`{name}`", *(counts[degree] for degree in "12" for counts in by_ranks))


def ground() -> None:
    results = {name: probe("whole_run", name)[0] for name in ("fichera", *GROUND[2:])}
    header(
        "Case", "Unknowns", "µs per unknown", "Against Fichera", "`flow_rate_bounds` / run", "Gap"
    )
    for name, found in results.items():
        ratio = found["cost"] / results["fichera"]["cost"]
        row(f"`{name}`", f"{found['dofs']:,}", found["cost"], ratio, *found["bounds"])


def traffic() -> None:
    rows = [run("traffic.py", d, 2e4, ranks=n).rows[0] for d in (2, 3) for n in (2, 4, 8)]
    header("Dimension", *rows[0])
    for dim, found in zip("222333", rows, strict=True):
        row(dim, *found.values())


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
    "ground": ground,
    "needles": lambda: table("needles"),
    "search": lambda: table("search"),
    "start_up": start_up,
    "solvers": lambda: table("solvers"),
    "refinement": lambda: table("refinement"),
    "steps": lambda: table("steps"),
    "assembly": lambda: table("assembly"),
    "bound": lambda: table("bound"),
    "traffic": traffic,
}
for wanted in sys.argv[1:] or TABLES:
    TABLES[wanted]()
