# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # How wrong is the native grid? A layer of SPE10
#
# Reservoir simulators solve on the grid that the permeability is given on. This tutorial measures
# the error of that, on the grid of the Tenth SPE Comparative Solution Project (Christie and Blunt).
#
# ```sh
# python demos/demo_spe10.py PERMEABILITY_FILE
# ```
#
# The file holds one or more layers of 220 × 60 values, x fastest, and the last is used. For the
# real thing take layer 85 of model 2. Without a file the demo uses a generated field, which is not
# SPE10. That is what the built manual shows.
#
# ## The problem
#
# $$ \sigma = -K \nabla u, \qquad \nabla \cdot \sigma = 0 \text{ in } (0, 1200) \times (0, 2200), $$
#
# with a unit drop of $u$ along the long side, and no flow through the others. $K$ jumps by orders
# of magnitude from block to block, and the flux is singular wherever four blocks meet.

# +
"""Bounds of the flow through a reservoir layer, against its value on the native grid."""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import dolfinx_amfem as amfem


def generated_field() -> np.ndarray:
    """A log-normal permeability with streaks along the flow."""
    noise = gaussian_filter(np.random.default_rng(10).normal(size=(220, 60)), (3, 0.7))
    return np.exp(2 + 3 * noise / noise.std())


def reservoir(values: np.ndarray) -> tuple[amfem.MixedPoisson, amfem.Domain]:
    """A unit drop of the potential along the long side, and no flow through the others."""
    domain = amfem.Domain.from_grid(20 * np.arange(61), 10 * np.arange(221), K=values.T)
    return amfem.MixedPoisson(0.0, domain.fields["K"], {"ymin": 1.0, "ymax": 0.0}, 0.0), domain


# -

# ## Solve, refine and bracket
#
# First the lowest element on the native grid. Then the second, refined for the whole flux up to a
# number of unknowns. `flow_rate_bounds` encloses the true flow rate after any solve.

# +
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the permeabilities")
    parser.add_argument("--max-dofs", type=int, default=400_000)
    given = parser.parse_args()
    values = np.loadtxt(given.path).reshape(-1, 220, 60)[-1] if given.path else generated_field()
    problem, domain = reservoir(values)

    native = amfem.solve(problem, domain).flow_rate("ymax")
    result = amfem.adapt(replace(problem, degree=2), domain, max_dofs=given.max_dofs)
    lower, upper = amfem.flow_rate_bounds(result.solution, "ymax")

    amfem.plot.flux(result, "output/spe10_flux.png", length_unit="ft")
    if MPI.COMM_WORLD.rank == 0:
        print(f"Permeability: {given.path or 'a generated field, not SPE10'}")
        print(f"RT1 on the native grid: {native:.4f}. True flow rate: {lower:.4f} to {upper:.4f}.")
    assert 1.02 * native < lower < upper < 1.06 * lower
# -

# ## What to expect
#
# The native grid's flow rate lies below the bracket. For layer 85 it is 43.44, at least 10 % too
# low: the true one is between 48.48 and 49.96.
