# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A pumping test
#
# This tutorial follows the drawdown around a well in time, and its recovery once the pump stops.
#
# ## The problem
#
# A well of radius 0.1 m pumps $Q = 10$ l/s from a confined aquifer for a day. The aquifer has the
# transmissivity $T = 10^{-3}$ m²/s and the storativity $S = 10^{-4}$, and its head $u$ starts at
# 50 m. In plan view
#
# $$ S \, \partial_t u + \nabla \cdot \sigma = f, \qquad \sigma = -T \nabla u, $$
#
# where $f$ takes $Q$ from the disc of the well. In an endless aquifer, Theis's drawdown at the
# distance $r$ is
#
# $$ s(r, t) = \frac{Q}{4 \pi T} \, E_1 \! \left( \frac{r^2 S}{4 T t} \right). $$
#
# Stopping the pump at $t_1$ takes $s(r, t - t_1)$ off that.

# +
"""A pumping test with recovery, against Theis's solution."""

from mpi4py import MPI

import numpy as np
from scipy.special import exp1

import dolfinx_amfem as amfem

T, S, Q, HEAD, DAY = 1e-3, 1e-4, 1e-2, 50.0, 86400.0
is_root = MPI.COMM_WORLD.rank == 0


def theis(r: float, t: float) -> float:
    """The drawdown, with the recovery."""
    starts = [(0, Q), (DAY, -Q)]
    return sum(q / (4 * np.pi * T) * exp1(r**2 * S / (4 * T * (t - s))) for s, q in starts if t > s)


# -

# ## A problem for each time
#
# The initial mesh only has to give the shape: here 32 triangles, in a square so large that the
# test does not reach its sides. The problem is a function of time, since the rate changes.

# +
aquifer = amfem.Domain.from_grid(*[np.linspace(-2e4, 2e4, 5)] * 2)


def problem(t: float) -> amfem.MixedPoisson:
    """The aquifer with its well at the time t."""
    well = ((0, 0), -Q if t < DAY else 0.0, 0.1)
    return amfem.MixedPoisson(permeability=T, point_sources=[well], dirichlet=HEAD, degree=2)


# -

# ## Run
#
# `times` has the start, and then each time at which a result is wanted. The pump stops at one of
# them, so the switch is exact. `evolve` chooses the steps in between, and the mesh of each.

times = [0, *np.geomspace(DAY / 1000, DAY, 7), *(DAY * np.array([1.01, 1.1, 1.4, 2]))]
results = list(amfem.evolve(problem, aquifer, storage=S, initial=HEAD, times=times, rtol=1e-3))

# ## The drawdown at two piezometers
#
# `over_time` draws the potential at points, or any function of a result. `write` gives ParaView
# the whole series.

# +
distances = [10.0, 50.0]
piezometers = {f"{r:g} m from the well": (r, 0) for r in distances}
ax = amfem.plot.over_time(results, piezometers, log=True)
amfem.write("output/pumping_test.pvd", results)
if is_root:
    fine = np.geomspace(times[1], times[-1], 400)
    for r in distances:
        ax.plot(fine, [HEAD - theis(r, t) for t in fine], "k:", lw=1)
    ax.set(xlabel="time (s)", ylabel="head (m)", title="Dotted: Theis")
    ax.figure.savefig("output/pumping_test_heads.png", dpi=150, bbox_inches="tight")
# -

# The mesh follows the cone outwards. After the pump stops, the cells at the well merge again.

for name, result in (("pumping", results[6]), ("recovered", results[-1])):
    zoom = ((-300, 300), (-300, 300))
    amfem.plot.mesh(result, f"output/pumping_test_{name}.png", zoom=zoom, title=name)

# ## Where the water came from
#
# Each result has the amounts since the start. All that was pumped came out of storage.

last = results[-1]
if is_root:
    print(f"From the well: {last.supplied:.3f} m³, stored: {last.stored:.3f} m³")
    print(f"Out through the sides: {last.cumulative_flow():.3f} m³")

# ## What to expect
#
# The drawdowns are within 0.1 % of Theis's, at all times and both piezometers. The well has taken
# 864 m³, and the amounts balance to rounding.

for result in results:
    drawdowns = HEAD - result.solution.potential_at(list(piezometers.values()))
    assert np.allclose(drawdowns, [theis(r, result.time) for r in distances], rtol=1e-3, atol=0)
assert np.isclose(last.supplied, -Q * DAY, rtol=1e-10)
assert np.isclose(last.stored, last.supplied - last.cumulative_flow(), rtol=1e-8)
assert last.solution.dofs < results[6].solution.dofs / 2
