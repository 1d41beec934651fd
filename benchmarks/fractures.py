"""The fracture networks of Flemisch et al. (2018), with RT2 and otherwise the defaults.

    [mpiexec -n 2] python fractures.py FOLDER [CASE ...]

The folder has regular_2d.csv, complex_2d.csv and outcrop_2d.csv, with rows id, x0, y0, x1, y1. Each
goal prints a JSON line, whose `seconds` are those of the whole loop. The `reference` is from
an independent code. The case "timed" is the outcrop's flow to 0.1 %.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, Sheet


class Case(NamedTuple):
    """A network, the arguments of its problem, and what to hold its goals against."""

    network: str
    terms: dict[str, Any]
    references: dict[Any, tuple[float, float]]  # for each goal a value and its uncertainty
    rtol: float


def regular(sheet: Sheet, mean: float, flow: float, more: dict) -> Case:
    terms = {"dirichlet": {"xmax": 1.0}, "neumann": {"xmin": -1.0, ...: 0.0}}
    references = {FlowRate("xmax"): (flow, 0.0), MEAN: (mean, 5e-9)} | more
    return Case("regular", terms | {"sheets": {"fractures": sheet}}, references, 1e-7)


def complex_(high: str, low: str, junction: float, flow: tuple, mean: tuple) -> Case:
    sheets = {"fractures": Sheet(1e-8, 1.0), "barriers": Sheet(1.0, 1e-8, junction)}
    terms = {"dirichlet": {high: 4.0, low: 1.0}, "neumann": 0.0, "sheets": sheets}
    return Case("complex", terms, {FlowRate(low): flow, MEAN: mean}, 1e-4)


MEAN, INLET, FED = MeanPotential("rock"), MeanPotential("xmin"), {"xmin": -1e-4}
OUTCROP = {"dirichlet": {"xmin": 1.0, "xmax": 0.0}, "neumann": 0.0}
OUTCROP |= {"sheets": {"fractures": Sheet(1e-8, 1e4)}}
CASES = {
    "conducting": regular(
        Sheet(1e-8, 1.0, neumann=FED), 1.199232890, 1.0001, {INLET: (1.499346449, 1e-9)}
    ),
    "blocking": regular(
        Sheet(1.0, 1e-8, neumann=FED), 2.322354292, 1.0001, {INLET: (3.449561772, 2e-9)}
    ),
    "contact": regular(Sheet(1.0), 2.322374976, 1.0, {}),
    "a": complex_("ymax", "ymin", 2500.0, (3.409826, 2e-6), (2.4214706, 5e-7)),
    "b": complex_("xmin", "xmax", 2500.0, (2.799546, 3e-6), (2.5912219, 6e-7)),
    "a0": complex_("ymax", "ymin", 0.0, (3.57413, 3e-5), (2.447073, 8e-6)),
    "b0": complex_("xmin", "xmax", 0.0, (3.79839, 4e-5), (2.531241, 8e-6)),
    "outcrop": Case(
        "outcrop", OUTCROP, {FlowRate("xmax"): (6.23006, 4e-5), MEAN: (0.785185, 2e-6)}, 1e-4
    ),
    "timed": Case("outcrop", OUTCROP, {FlowRate("xmax"): (6.23006, 4e-5)}, 1e-3),
}


def meshed(folder: Path, network: str) -> amfem.Domain:
    """The rock with the network, of which the complex one has two barriers."""
    lines = (folder / f"{network}_2d.csv").read_text().splitlines()
    rows = np.loadtxt([line for line in lines if line[:1].isdigit()], delimiter=",")
    width, height = (700, 600) if network == "outcrop" else (1, 1)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    ends = [[occ.addPoint(*point, 0) for point in row[1:].reshape(2, 2)] for row in rows]
    segments = [(1, occ.addLine(*pair)) for pair in ends]
    rock, *pieces = occ.fragment([(2, occ.addRectangle(0, 0, 0, width, height))], segments)[1]
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in rock], name="rock")
    is_barrier = np.isin(rows[:, 0], [4, 5]) & (network == "complex")
    for name, is_chosen in (("fractures", ~is_barrier), ("barriers", is_barrier)):
        if curves := [tag for i in np.flatnonzero(is_chosen) for _, tag in pieces[i]]:
            gmsh.model.addPhysicalGroup(1, curves, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", width / 10)
    gmsh.model.mesh.generate(2)
    domain = amfem.Domain.from_gmsh(gmsh.model)
    gmsh.finalize()
    return domain.tag_boundary(
        xmin=lambda x: np.isclose(x[0], 0),
        xmax=lambda x: np.isclose(x[0], width),
        ymin=lambda x: np.isclose(x[1], 0),
        ymax=lambda x: np.isclose(x[1], height),
    )


def run(folder: Path, name: str) -> None:
    network, terms, references, rtol = CASES[name]
    domain, problem = meshed(folder, network), amfem.MixedPoisson(degree=2, **terms)
    for goal, (value, margin) in references.items():
        amfem.adapt(problem, domain, goal=goal, max_levels=2, verbose=False)  # compiles
        started, holds = time.perf_counter(), True
        for result in amfem.levels(problem, domain, goal=goal, rtol=rtol, verbose=False):
            holds &= result.goal.lower - margin <= value <= result.goal.upper + margin
        row = {"case": name, "goal": repr(goal), "reference": value, "holds": holds}
        row |= {"lower": result.goal.lower, "upper": result.goal.upper}
        row |= {"converged": result.converged, "dofs": result.solution.dofs}
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(row | {"seconds": time.perf_counter() - started}), flush=True)


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        run(Path(sys.argv[1]), name)
