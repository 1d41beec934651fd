"""The effective permeability of eight periodic cells, each also shifted, against its reference."""

import sys
from pathlib import Path

import gmsh
import numpy as np

import dolfinx_amfem as amfem

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from periodic import ARRAYS, block_cell, fibre_cell

TOLERANCES = {"laminate": 1e-10, "obnosov": 1e-8, "checkerboard": 3e-6, "L": 1e-8}

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
for name, rtol in (TOLERANCES | dict.fromkeys(ARRAYS, 1e-9)).items():
    counts = []
    for shift in ((0, 0), (0.3, 0.17)):
        cell = fibre_cell(gmsh, name, shift) if name in ARRAYS else block_cell(name, shift)
        problem = amfem.MixedPoisson(permeability=cell.permeability, degree=3)
        goal = amfem.EffectivePermeability()
        for result in amfem.levels(
            problem, cell.domain, goal=goal, rtol=rtol, economical=True, verbose=False
        ):
            margins = np.array([cell.exact - result.goal.lower, result.goal.upper - cell.exact])
            assert min(margins.min(), np.linalg.eigvalsh(margins).min() / 2) >= -cell.slack
        assert result.converged
        counts.append(f"{result.solution.dofs:,}")
    if cell.domain.mesh.comm.rank == 0:
        print(
            f"| {name} | {cell.exact[0, 0]:.12f} | {rtol:.0e} | {' | '.join(counts)} |", flush=True
        )
