# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # From a CAD model to a capacitance with eight proven digits
#
# ## The problem
#
# The core of a coaxial cable lies off its centre. What is its capacitance for a metre of length?
# Electrostatics is Darcy's law under other names: $u$ is the voltage, $K$ the permittivity and
# $\sigma$ the displacement. With one volt on the core, the flow out through the shield is the
# charge, and so the capacitance.
#
# ## Draw it
#
# The mesh may be coarse. It only has to follow the circles roughly. This tutorial needs
# `pip install gmsh`.

# +
"""The capacitance of an eccentric cable, on the true circles of a CAD model."""

import warnings

from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_amfem as amfem

core, shield, offset = 0.45e-3, 1.475e-3, 0.5e-3  # metres
permittivity = 2.25 * 8.8541878188e-12  # of polyethylene

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)  # segments on a circle
cad = gmsh.model.occ
outer, inner = cad.addCircle(0, 0, 0, shield), cad.addCircle(offset, 0, 0, core)
face = cad.addPlaneSurface([cad.addCurveLoop([outer]), cad.addCurveLoop([inner])])
cad.synchronize()
gmsh.model.addPhysicalGroup(2, [face], name="insulator")
gmsh.model.addPhysicalGroup(1, [inner], name="core")
gmsh.model.addPhysicalGroup(1, [outer], name="shield")
gmsh.model.mesh.generate(2)
# -

# ## Keep the curves
#
# `curved=True` bends the cells onto the model's curves. Without it the domain is the polygon of
# the mesh, and a warning says so.

# +
cable = amfem.Domain.from_gmsh(gmsh.model, curved=True)
with warnings.catch_warnings(action="ignore"):
    polygon = amfem.Domain.from_gmsh(gmsh.model)
gmsh.finalize()

is_root = MPI.COMM_WORLD.rank == 0
if is_root:
    print(f"The cells lie within {cable.geometry_error:.0e} m of the circles.")
amfem.plot.mesh(cable, "output/cad_initial_mesh.png")
# -

# ## Ask for the digits

# +
problem = amfem.MixedPoisson(
    permeability=permittivity, dirichlet={"core": 1.0, "shield": 0.0}, degree="auto"
)
goal = amfem.FlowRate("shield")
result = amfem.adapt(problem, cable, goal=goal, rtol=1e-9, verbose=False)
rough = amfem.adapt(problem, polygon, goal=goal, rtol=1e-4, verbose=False)

exact = (
    2 * np.pi * permittivity / np.arccosh((core**2 + shield**2 - offset**2) / (2 * core * shield))
)
if is_root:
    print(f"{1e12 * result.goal.lower:.7f} <= C <= {1e12 * result.goal.upper:.7f} pF/m")
    print(f"By conformal mapping: {1e12 * exact:.7f}. The polygon: {1e12 * rough.goal.value:.2f}.")
    print(*result.assumptions, sep="\n")
amfem.plot.flow_net(result, "output/cad_field_lines.png")
# -

# ## What to expect
#
# The bracket holds the exact value, and is narrower than two parts in a billion. The polygon's
# bracket is just as true, but of another cable, and is off in the second or third digit.
# `result.assumptions` says what each takes on trust.
#
# For several conductors, ask for [the whole matrix](../docs/loop.md#goals). A body of revolution
# needs only its section, with [`axisymmetric=True`](../docs/problems.md#bodies-of-revolution).

assert result.converged and result.goal.lower <= exact <= result.goal.upper
assert abs(rough.goal.value / exact - 1) > 1e-3
