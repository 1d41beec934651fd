# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Flow through a fracture network
#
# This tutorial brackets the flow of water through a block of fractured rock, which a sealing fault
# cuts. It shows sheets with a transmissivity, junctions, and how to mesh a list of segments with
# Gmsh (`pip install gmsh`).
#
# ## The problem
#
# The block is 100 m by 60 m, with a hydraulic conductivity $K$ of $10^{-8}$ m/s. The head $u$ falls
# by 10 m from west to east. A fracture has a head $p$ of its own and carries the flow $q$, which
# grows by what the rock on its two sides gives off:
#
# $$
# \sigma = -K \nabla u, \qquad q = -T \nabla p, \qquad
# \nabla \cdot q = \sigma_+ \cdot n + \sigma_- \cdot n.
# $$
#
# ## The domain
#
# Gmsh's `fragment` splits the segments where they cross, and makes the mesh follow them. It also
# tells which curves came of each segment. A coarse mesh is enough, since the loop refines it.

# +
"""Darcy flow through fractured rock, meshed from a list of segments."""

from dataclasses import replace

from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_amfem as amfem

SEGMENTS = {  # rows x0, y0, x1, y1
    "fractures": [
        (0, 42, 48, 30),
        (8, 8, 36, 52),
        (20, 14, 82, 22),
        (40, 22, 74, 52),
        (62, 48, 100, 36),
        (72, 8, 90, 46),
        (12, 54, 50, 48),
    ],
    "fault": [(52, 6, 60, 60)],
}
is_root = MPI.COMM_WORLD.rank == 0

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if is_root:
    occ = gmsh.model.occ
    names = [name for name, rows in SEGMENTS.items() for _ in rows]
    curves = [
        (1, occ.addLine(occ.addPoint(x0, y0, 0), occ.addPoint(x1, y1, 0)))
        for rows in SEGMENTS.values()
        for x0, y0, x1, y1 in rows
    ]
    rock, *pieces = occ.fragment([(2, occ.addRectangle(0, 0, 0, 100, 60))], curves)[1]
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in rock], name="rock")
    for name in SEGMENTS:
        own = [some for some, its in zip(pieces, names, strict=True) if its == name]
        gmsh.model.addPhysicalGroup(1, [tag for some in own for _, tag in some], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 10)
    gmsh.model.mesh.generate(2)
domain = amfem.Domain.from_gmsh(gmsh.model).tag_boundary(
    west=lambda x: np.isclose(x[0], 0), east=lambda x: np.isclose(x[0], 100)
)
gmsh.finalize()
# -

# ## Solve for the flow
#
# A fracture with an aperture of 0.2 mm has $T = g a^3 / (12 \nu)$, about $6.5 \cdot 10^{-6}$ m²/s.
# The fault is 0.1 m of clay with $K = 10^{-11}$ m/s, which makes a resistance of $10^{10}$ s.
#
# By default a fracture passes through the fault unhindered. A `junction` is a resistance on each
# branch of such a crossing, and the second run has one.

# +
fracture, fault = amfem.Sheet(transmissivity=6.5e-6), amfem.Sheet(resistance=1e10)
problem = amfem.MixedPoisson(
    permeability=1e-8,
    dirichlet={"west": 10.0, "east": 0.0},
    neumann=0.0,
    sheets={"fractures": fracture, "fault": fault},
    degree=2,
)
clogged = replace(problem, sheets={"fractures": fracture, "fault": replace(fault, junction=1e8)})

options = {"goal": amfem.FlowRate("east"), "rtol": 1e-3}
result = amfem.adapt(problem, domain, **options)
blocked = amfem.adapt(clogged, domain, verbose=False, **options)
if is_root:
    for name, found in (("Open", result.goal), ("Clogged", blocked.goal)):
        print(f"{name} crossings: between {found.lower:.4e} and {found.upper:.4e} m²/s.")
# -

# ## Pictures
#
# With clogged crossings the head falls mostly at the fault. `name=None` lays the sheets over
# another picture, here before it is saved.

# +
style = {"length_unit": "m", "title": ""}
ax = amfem.plot.potential(blocked, label="Head (m)", cmap="coolwarm", **style)
amfem.plot.sheets(blocked, "output/fractures_head.png", name=None, ax=ax)
# -

# With open crossings, a few of the fractures carry nearly all the water. Dead ends carry little.

amfem.plot.sheets(result, "output/fractures_flow.png", label="Flow (m²/s)", log=False, **style)
amfem.write("output/fractures.pvd", result)  # the sheets are in fractures_sheets.pvd

# ## What to expect
#
# Intact rock would pass $6 \cdot 10^{-8}$ m²/s. The network makes that 7.5 times as much, and
# clogging its two crossings with the fault takes most of the gain away.

assert result.converged and blocked.converged
assert 6e-8 < blocked.goal.lower < blocked.goal.upper < result.goal.lower / 3
assert np.isclose(result.solution.flow_rate("west") / result.solution.flow_rate("east"), -1)
