"""Peer: the flow rate as an expert would get it, with no proof.

Lagrange elements of high order, condensed. The indicators are the distance of the flux from its
interpolant in H(div). The energy is the flow rate, and falls towards the true one. SOLVER is "bddc"
for preconditioned CG, or one of NGSolve's direct solvers.

    python ngsolve_primal.py GROUND ORDER SOLVER GOAL

It prints one JSON line a level until the flow rate is below GOAL. `seconds` is processor time.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from grounds import GROUNDS
from ngsolve_meshes import diagonal_matrix, ground_mesh, permeabilities, refine

ground, order, solver = GROUNDS[sys.argv[1]](), int(sys.argv[2]), sys.argv[3]
goal = float(sys.argv[4])
ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0


def coefficients(m: ng.Mesh) -> list[ng.CF]:
    """K and its inverse."""
    if ground.permeability is None:
        return [ng.CF(1)] * 2
    k = permeabilities(ground, m)
    return [diagonal_matrix(m, rows).Compile() for rows in (k, 1 / k)]


def solve(m: ng.Mesh, K: ng.CF) -> tuple[ng.GridFunction, float]:
    """The potential and its energy."""
    space = ng.H1(m, order=order, dirichlet="inlet|outlet")
    trial, test = space.TnT()
    a = ng.BilinearForm(K * ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True, condense=True)
    if solver == "bddc":
        preconditioner = ng.Preconditioner(a, solver)
        a.Assemble()
        inverse = ng.CGSolver(a.mat, preconditioner.mat, tol=1e-6, maxiter=5000, printrates=False)
    else:
        inverse = a.Assemble().mat.Inverse(space.FreeDofs(True), inverse=solver)
    u = ng.GridFunction(space)
    u.Set(1, definedon=m.Boundaries("inlet"))
    u.vec.data -= inverse * (a.mat * u.vec).Evaluate()
    energy = ng.InnerProduct(u.vec, (a.mat * u.vec).Evaluate())
    u.vec.data += a.harmonic_extension * u.vec
    return u, energy


def squared_indicators(m: ng.Mesh, flux: ng.CF, resistance: ng.CF) -> np.ndarray:
    conforming = ng.GridFunction(ng.HDiv(m, order=order - 1))
    conforming.Set(flux)
    gap = flux - conforming
    return ng.Integrate(resistance * gap * gap, m, element_wise=True, order=2 * order).NumPy()


m, started = ground_mesh(ground), time.process_time()
while True:
    K, resistance = coefficients(m)
    u, flow = solve(m, K)
    row = {"dofs": u.space.ndof, "flow": flow, "seconds": time.process_time() - started}
    print(json.dumps(row), flush=True)
    if flow < goal:
        break
    refine(m, squared_indicators(m, K * ng.grad(u), resistance), 0.7)
