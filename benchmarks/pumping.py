"""Time `evolve` against implicit Euler by hand, on Theis's pumping test.

    python pumping.py [GOAL]

Both use RT2, and are tightened until the drawdown 30 m from the well is right to the share GOAL, by
default 0.001, at seven times over three decades. Only the last run of each counts.
"""

import sys
import time
from collections.abc import Callable, Iterator

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from processes import header, row
from scipy.special import exp1

import dolfinx_amfem as amfem

T, S, Q, R = 1e-3, 1e-4, 1e-2, 30.0
TIMES = np.geomspace(1e2, 1e5, 7)
DATA = {"permeability": T, "point_sources": [((0, 0), Q, 0.1)], "degree": 2}

type Drawdowns = Iterator[tuple[amfem.Solution, int]]  # at each time, with the steps so far


def aquifer() -> amfem.Domain:
    return amfem.Domain.from_grid(*[np.linspace(-2e4, 2e4, 5)] * 2)


def with_evolve(rtol: float) -> Drawdowns:
    options = {"storage": S, "initial": 0.0, "times": [0, *TIMES], "rtol": rtol, "verbose": False}
    for result in amfem.evolve(amfem.MixedPoisson(**DATA), aquifer(), **options):
        yield result.solution, result.steps


def by_hand(count: int) -> Drawdowns:
    """So many equal steps to the first time, and then so many growing ones to each next."""
    domain, u, now, steps = aquifer(), 0.0, 0.0, 0
    for end in TIMES:
        for later in (np.geomspace if now else np.linspace)(now, end, count + 1)[1:]:
            c = S / (later - now)
            problem = amfem.MixedPoisson(c * u, reaction=c, **DATA)
            solution = amfem.adapt(problem, domain, rtol=2e-2, verbose=False).solution
            domain, u, now, steps = solution.domain, solution.potential, later, steps + 1
        yield solution, steps


def measure(name: str, run: Callable[[float], Drawdowns], setting: float) -> tuple[float, float]:
    started, errors = time.process_time(), []
    for t, (solution, steps) in zip(TIMES, run(setting), strict=True):  # noqa: B007
        theis = Q / (4 * np.pi * T) * exp1(R**2 * S / (4 * T * t))
        errors.append(abs(solution.potential_at([(0.8 * R, 0.6 * R)])[0] / theis - 1))
    seconds = time.process_time() - started
    row(name, setting, steps, solution.dofs, float(max(errors)), seconds)
    return max(errors), seconds


def time_to(goal: float, name: str, run: Callable, setting: float, tighten: Callable) -> float:
    for _ in range(6):
        error, seconds = measure(name, run, setting)
        if error <= goal:
            return seconds
        setting = tighten(setting, 1.05 * error / goal)
    sys.exit(f"{name} does not reach {goal}.")


goal = float((sys.argv[1:] or [1e-3])[0])
next(with_evolve(0.3)), next(by_hand(1))  # compile
header("Method", "rtol, or steps between times", "Steps", "Unknowns at the end", "Error", "Seconds")
ours = time_to(goal, "`evolve`", with_evolve, goal, lambda rtol, excess: rtol / excess)
theirs = time_to(goal, "By hand", by_hand, 10, lambda count, excess: int(count * excess) + 1)
print(f"\nSpeed-up: {theirs / ours:.1f}")
