"""The table of curved domains in docs/performance.md. Each bracket must hold its reference."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import gmsh
import numpy as np
from processes import header, row

import dolfinx_amfem as amfem
from dolfinx_amfem import Domain, FlowRate, MeanPotential, MixedPoisson

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT / "tests"))

from bent import onto_sphere, ring, shell  # noqa: E402

DROP = MixedPoisson(dirichlet={"inner": 1.0, "outer": 0.0}, neumann=0.0)
SAND = MixedPoisson(0.0, {"sand": 1.0, "clay": 1e-4}, {"inlet": 1.0, "outlet": 0.0}, 0.0)
WELL = MixedPoisson(0.0, 5e-4, {"far": 1235.0}, 0.0, total_flow={"screen": 0.01})


def channel() -> Domain:
    polygon = amfem.read_domain(ROOT / "demos" / "channel.msh")
    return polygon.bend(cylinder=onto_sphere(0.22, (0.8, 0.5, 0)))


def aquifer() -> Domain:
    """A screen of radius 0.1 and length 4, amid an aquifer of radius 500 and thickness 40."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model, cad = gmsh.model, gmsh.model.occ
    ground, screen = (
        cad.addCylinder(0, 0, 0, 0, 0, 40, 500),
        cad.addCylinder(0, 0, 18, 0, 0, 4, 0.1),
    )
    [(_, body)], _ = cad.cut([(3, ground)], [(3, screen)])
    cad.synchronize()
    model.addPhysicalGroup(3, [body], name="sand")
    for name, area in {"screen": 2 * np.pi * 0.1 * 4, "far": 2 * np.pi * 500 * 40}.items():
        faces = [face for _, face in model.getEntities(2) if np.isclose(cad.getMass(2, face), area)]
        model.addPhysicalGroup(2, faces, name=name)

    def size(_dim: int, _tag: int, x: float, y: float, z: float, _size: float) -> float:
        return min(150, 0.8 * np.hypot(max(np.hypot(x, y), 0.1), max(abs(z - 20) - 2, 0)))

    model.mesh.setSizeCallback(size)
    model.mesh.generate(3)
    domain = Domain.from_gmsh(model, curved=True)
    gmsh.finalize()
    return domain


def section() -> Domain:
    """The same in (r, z)."""
    is_ground = np.ones((5, 5), bool)
    is_ground[0, 2] = False
    domain = Domain.from_grid([0, 0.1, 1, 10, 100, 500], [0, 10, 18, 22, 30, 40], active=is_ground)
    return domain.tag_boundary(
        far=lambda x: x[0] == 500, screen=lambda x: (x[0] == 0.1) & (abs(x[1] - 20) <= 2)
    )


def run(name: str, problem: MixedPoisson, domain: Domain, goal: object, *case: float) -> float:
    degree, rtol, *reference = case
    problem = replace(problem, degree=degree)
    amfem.adapt(problem, domain, goal=goal, max_levels=1, verbose=False)  # compiles
    started = time.process_time()
    result = amfem.adapt(problem, domain, goal=goal, rtol=rtol, verbose=False)
    seconds, bracket = time.process_time() - started, result.goal
    assert result.converged and all(bracket.lower <= true <= bracket.upper for true in reference)
    figures = f"{result.solution.dofs:,}", f"{seconds:.2f}", repr(bracket).strip("<>")
    row(name, f"RT{degree}", f"{rtol:.0e}", *figures)
    return bracket.value


header("Case", "Element", "`rtol`", "Unknowns", "Seconds", "Bracket")
for case in [(2, 1e-6), (2, 1e-8), (3, 1e-6), (3, 1e-8)]:
    run("Coaxial line", DROP, ring(), FlowRate("outer"), *case, 2 * np.pi / np.log(2))
for case in [(3, 1e-6), (3, 1e-8)]:
    run("Channel", SAND, channel(), FlowRate("outlet"), *case, 0.17849548808)
for case in [(2, 1e-4), (3, 1e-6)]:
    run("Octant of a shell", DROP, shell(), FlowRate("outer"), *case, np.pi)
turned = replace(WELL, axisymmetric=True)
head = run("Well screen, axisymmetric", turned, section(), MeanPotential("screen"), 3, 1e-6)
run("Well screen, in 3D", WELL, aquifer(), MeanPotential("screen"), 3, 1e-3, head)
