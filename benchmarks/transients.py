"""The table of docs/time.md: `evolve` at its default tolerance, against closed forms.

    python transients.py [DEGREE ...]

The error of a drawdown is relative to that drawdown, from 1 m to 60 m off the well. That of the
slab is relative to its jump.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from processes import header, row
from scipy.integrate import quad
from scipy.special import erfc

import dolfinx_amfem as amfem

type Errors = Iterator[tuple]  # each result, with its errors at some points
evolve = partial(amfem.evolve, verbose=False)
POINTS = np.random.default_rng(0).uniform(0, 1, (1000, 2))


def pumping(leakance: float, degree: int) -> Errors:
    T, S, Q, stop, radii = 1e-3, 1e-4, 1e-2, 1e5, np.array([1, 10, 30, 60])

    def problem(t: float) -> amfem.MixedPoisson:
        well = [((0, 0), Q * (t < stop), 0.1)]
        return amfem.MixedPoisson(0, T, degree=degree, reaction=leakance, point_sources=well)

    def hantush(r: float, t: float) -> float:
        def integrand(y: float) -> float:
            return np.exp(-np.exp(y) - leakance * r**2 / (4 * T * np.exp(y)))

        return t > 0 and Q / (4 * np.pi * T) * quad(integrand, np.log(r**2 * S / 4 / T / t), 6)[0]

    aquifer = amfem.Domain.from_grid(*[np.linspace(-2e4, 2e4, 5)] * 2)
    times = [0, *np.geomspace(100, stop, 7), 1.01 * stop, 1.1 * stop, 2 * stop]
    for result in evolve(problem, aquifer, storage=S, initial=0, times=times):
        exact = [hantush(r, result.time) - hantush(r, result.time - stop) for r in radii]
        yield result, result.solution.potential_at(np.outer(radii, [0.8, 0.6])) / exact - 1


def slab(degree: int) -> Errors:
    plate = amfem.Domain.from_grid(*[np.linspace(0, 1, 9)] * 2)
    problem = amfem.MixedPoisson(dirichlet={"xmin": 1000}, neumann=0, degree=degree)
    for result in evolve(problem, plate, storage=1, initial=300, times=[0, 1e-4, 1e-3, 1e-2]):
        depth = 2 * np.sqrt(result.time)
        found = result.solution.potential_at(POINTS * [5 * depth, 1])
        yield result, (found - 300) / 700 - erfc(5 * POINTS[:, 0])


CASES = {
    "Theis, three decades and recovery": partial(pumping, 0),
    "Hantush, likewise": partial(pumping, 1e-9),
    "A quenched slab, two decades": slab,
}
header("Case", "Degree", "Steps", "Most unknowns", "Largest error", "Seconds")
for name, case in CASES.items():
    for degree in map(int, sys.argv[1:] or [1, 2]):
        started = time.process_time()
        found = [(r.steps, r.solution.dofs, np.abs(errors).max()) for r, errors in case(degree)]
        steps, dofs, error = map(max, zip(*found, strict=True))
        row(name, degree, steps, f"{dofs:,}", float(error), time.process_time() - started)
