"""The gapped core in NGSolve, by the method of its tutorials. magnetics.py runs this.

    python ngsolve_magnetics.py ORDER

It takes H(curl) without gradients, a small mass term, and conjugate gradients with BDDC. It refines
by the distance of H from its interpolant in H(curl), and prints the energy of each level.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from netgen import occ

MU_0, CM = 4e-7 * np.pi, 0.01
ENERGY, RTOL = 2.2343e-8, 1e-3


def box(low: tuple, high: tuple) -> occ.Solid:
    return occ.Box(tuple(map(float, low)), tuple(map(float, high)))


def first_mesh() -> ng.Mesh:
    """In centimetres. The coil has three parts, in each of which the current is linear."""
    iron = box((0, 0, 0), (5, 1, 4)) - box((1, 0, 0), (4, 1, 3)) - box((0, 0, 0), (1, 1, 1))
    coil = [box((2, 0, 0), (3, 2, 2)), box((2, 2, 0), (3, 3, 2)), box((0, 2, 0), (2, 3, 2))]
    air = box((0, 0, 0), (8, 8, 8)) - iron - coil[0] - coil[1] - coil[2]
    iron.mat("iron")
    shape = occ.Glue([air, iron, *(part.mat("coil") for part in coil)])
    for face in shape.faces:
        is_wall = min(face.center[0], face.center[1]) < 1e-9 or max(face.center) > 8 - 1e-9
        face.name = "wall" if is_wall else "other"
    return ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(maxh=3))


def main(order: int) -> None:
    mesh, start = first_mesh(), time.perf_counter()
    f, g = (ng.IfPos(y - 2, 3 - y, 1) for y in (ng.x, ng.y))
    J = 50 * ng.CF((-f * ng.IfPos(ng.y - 2, 1, 0), g * ng.IfPos(ng.x - 2, 1, 0), 0))
    while True:
        nu = mesh.MaterialCF({"iron": 1e-4}, default=1)
        space = ng.HCurl(mesh, order=order, dirichlet="wall", nograds=True)
        (u, v), A = space.TnT(), ng.GridFunction(space)
        a = ng.BilinearForm(nu * (ng.curl(u) * ng.curl(v) + 1e-8 * u * v) * ng.dx, symmetric=True)
        bddc = ng.Preconditioner(a, "bddc")
        a.Assemble()
        load = ng.LinearForm(J * v * ng.dx("coil")).Assemble()
        A.vec.data = ng.solvers.CGSolver(a.mat, bddc.mat, tol=1e-6, maxiter=1000) * load.vec
        energy = MU_0 * CM**3 * ng.InnerProduct(A.vec, load.vec) / 2
        seconds = time.perf_counter() - start
        print(json.dumps({"dofs": space.ndof, "energy": energy, "seconds": seconds}))
        if abs(energy / ENERGY - 1) < RTOL:  # it has no bound, so it is told the answer
            return
        H = ng.GridFunction(ng.HCurl(mesh, order=order - 1))
        H.Set(nu * ng.curl(A))
        misfit = H - nu * ng.curl(A)
        squares = ng.Integrate(misfit * misfit / nu, mesh, element_wise=True).NumPy()
        mesh.ngmesh.Elements3D().NumPy()["refine"] = squares > 0.25 * squares.max()
        mesh.ngmesh.Elements2D().NumPy()["refine"] = False
        mesh.ngmesh.Refine(adaptive=True)
        mesh = ng.Mesh(mesh.ngmesh)


if __name__ == "__main__":
    main(int(sys.argv[1]))
