# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The inductance of a coil on a gapped core
#
# This tutorial brackets an inductance with `Magnetostatics`, and shows how far the formula of the
# magnetic circuit is from it.
#
# ## The problem
#
# An E-shaped core of ferrite, 10 × 2 × 8 cm, has a gap of 2 mm in its middle leg. A coil of 100
# turns surrounds that leg. Three planes of symmetry leave an eighth to compute. The field crosses
# the plane $z = 0$ at right angles, so $H \times n = 0$ there. It runs along $x = 0$ and $y = 0$,
# so $B \cdot n = 0$. That is the default, and it also serves for the walls of the box of air.

# +
"""The inductance of a gapped core, between guaranteed bounds."""

from mpi4py import MPI

import numpy as np

import dolfinx_amfem as amfem

CM, TURNS, FERRITE, MU_0 = 0.01, 100, 2000, 4e-7 * np.pi


def is_core(x: np.ndarray) -> np.ndarray:
    """The outline, less the window and the gap."""
    x, y, z = x / CM
    return (x < 5) & (y < 1) & (z < 4) & ~((x > 1) & (x < 4) & (z < 3)) & ~((x < 1) & (z < 0.1))


def is_copper(x: np.ndarray) -> np.ndarray:
    """A quarter of a square ring."""
    return (abs(x[:2].max(axis=0) / CM - 2.5) < 0.5) & (x[2] < 2 * CM)


planes = [0, 1, 2, 3, 4, 5, 8], [0, 1, 2, 3, 5, 8], [0, 0.1, 1, 2, 3, 4, 8]
domain = amfem.Domain.from_grid(*(CM * np.array(axis) for axis in planes))
domain = domain.tag_cells(core=is_core, copper=is_copper)
# -

# ## The coil
#
# A `Coil` takes its cells, one cross-section, and the direction in which the current crosses that.
# Here it enters through the plane $y = 0$, and leaves through $x = 0$. Half of the turns lie above
# $z = 0$. The eighth holds an eighth of the energy $L I^2 / 2$, and so of the inductance.

# +
coil = amfem.Coil("copper", cut="ymin", direction=(0, 1, 0), current=1.0, turns=TURNS / 2)
problem = amfem.Magnetostatics(
    permeability={"core": FERRITE}, coils={"coil": coil}, tangential_h={"zmin": 0.0}, degree=2
)
result = amfem.adapt(problem, domain, goal=amfem.Inductance("coil"), rtol=5e-3)

lower, upper = 8 * result.goal.lower, 8 * result.goal.upper
in_gap = result.solution.b_at([[0.3 * CM, 0.3 * CM, 0.05 * CM]])[0, 2]
circuit = MU_0 * TURNS**2 * (2 * CM) ** 2 / (0.2 * CM)
if MPI.COMM_WORLD.rank == 0:
    print(f"{1e3 * lower:.3f} mH <= L <= {1e3 * upper:.3f} mH; the gap alone: {1e3 * circuit:.3f}")
    print(f"B in the gap: {1e3 * in_gap:.1f} mT", *result.assumptions, sep="\n")

amfem.plot.field(result, "b", "output/inductor.png", cut=("y", 0.4 * CM), length_unit="m")
amfem.write("output/inductor.pvd", result)
# -

# ## What to expect
#
# The inductance is 3.67 mH, to half a percent. The formula $\mu_0 N^2 A / g$ of the gap alone gives
# 2.5 mH: it misses the flux that bulges around the gap and crosses the window. The field in the
# gap is a little below $\mu_0 N I / g = 63$ mT, because the core takes some of the magnetomotive
# force.

assert result.converged
assert result.estimate.is_guaranteed
assert 0.93 < in_gap / (MU_0 * TURNS / (0.2 * CM)) < 1
assert lower < 3.67e-3 < upper
