"""Peer: the same adaptive loop in NGSolve, hybridised and condensed.

The trace system goes to SOLVER: "jacobi" for preconditioned CG, or one of NGSolve's direct
solvers such as "sparsecholesky".

Same problems and output as dolfinx_by_hand.py. NGSolve ships no estimator for mixed methods, so
`seconds` leaves the one written here out: it counts solving and refining alone.

    python ngsolve_hybrid.py CASE FAMILY DEGREE GOAL SOLVER
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from grounds import GROUNDS
from netgen import occ
from ngsolve_meshes import diagonal_matrix, ground_mesh, permeabilities, refine

case, family, degree, goal = sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4])
ground, solver = GROUNDS[case]() if case in GROUNDS else None, sys.argv[5]
dim = len(ground.axes) if ground else int(case)
fixed = "inlet|outlet" if ground else ".*"
order = degree - 1 if family == "RT" else degree
n = ng.specialcf.normal(dim)
ng.SetNumThreads(1)


def darcy_data(m: ng.Mesh) -> tuple[ng.CF | float, np.ndarray | float]:
    """K⁻¹, and for each cell the geometric mean of K's eigenvalues."""
    if not (ground and ground.permeability):
        return 1.0, 1.0
    k = permeabilities(ground, m)
    return diagonal_matrix(m, 1 / k), k.prod(axis=0) ** (1 / dim)


def notched_box() -> ng.Mesh:
    if dim == 2:
        shape = occ.MoveTo(-1, -1).Rectangle(2, 2).Face() - occ.MoveTo(0, 0).Rectangle(1, 1).Face()
    else:
        shape = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (1, 1, 1))
    return ng.Mesh(occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=0.5 if dim == 2 else 1))


def solve(m: ng.Mesh, resistance: ng.CF | float) -> tuple[ng.CF, int]:
    broken = ng.HDiv(m, order=order, RT=family == "RT", discontinuous=True)
    cells, traces = ng.L2(m, order=degree - 1), ng.FacetFESpace(m, order=order, dirichlet=fixed)
    X = broken * cells * traces
    (sigma, u, lam), (tau, v, mu) = X.TnT()
    gradient = sigma if isinstance(resistance, float) else resistance * sigma
    form = (-gradient * tau + ng.div(tau) * u + ng.div(sigma) * v) * ng.dx
    form -= (sigma * n * mu + tau * n * lam) * ng.dx(element_boundary=True)
    a = ng.BilinearForm(form, condense=True, symmetric=True).Assemble()
    w = ng.GridFunction(X)
    if ground:
        w.components[2].Set(1, definedon=m.Boundaries("inlet"))
        b = (-a.mat * w.vec).Evaluate()
    else:
        b = ng.LinearForm(v * ng.dx).Assemble().vec
        b.data += a.harmonic_extension_trans * b
    if solver == "jacobi":
        jacobi = a.mat.CreateSmoother(X.FreeDofs(True))
        inverse = ng.CGSolver(a.mat, jacobi, tol=1e-8, maxiter=100_000, printrates=False)
    else:
        inverse = a.mat.Inverse(X.FreeDofs(True), inverse=solver)
    w.vec.data += inverse * b
    w.vec.data += a.harmonic_extension * w.vec
    if not ground:
        w.vec.data += a.inner_solve * b
    return w.components[0], broken.ndof + cells.ndof - traces.FreeDofs().NumSet()


def squared_indicators(m: ng.Mesh, sigma: ng.CF, resistance: ng.CF | float) -> np.ndarray:
    def per_cell(integrand: ng.CF, **options: int) -> np.ndarray:
        return ng.Integrate(integrand, m, element_wise=True, **options).NumPy()

    h = per_cell(ng.CF(1), order=0) ** (1 / dim)
    facets = ng.FacetFESpace(m, order=0, dirichlet=fixed)
    on_fixed = ng.GridFunction(facets)
    on_fixed.vec[~facets.FreeDofs()] = 1
    ds = ng.dx(element_boundary=True, bonus_intorder=max(0, 2 * degree - 5))
    w = resistance * sigma
    jump, gradient = w - w.Other(), resistance * ng.Grad(sigma)
    skew = gradient - gradient.trans
    interior = per_cell((jump * jump - (jump * n) ** 2) * ds)
    boundary = per_cell(on_fixed * (w * w - (w * n) ** 2) * ds)
    curl = per_cell(ng.InnerProduct(skew, skew) / 2, order=2 * degree - 2)
    return h * (interior + boundary) + h**2 * curl


m, seconds = ground_mesh(ground) if ground else notched_box(), 0.0
with ng.TaskManager():
    while True:
        resistance, k = darcy_data(m)
        start = time.perf_counter()
        sigma, dofs = solve(m, resistance)
        seconds += time.perf_counter() - start
        eta2 = k * squared_indicators(m, sigma, resistance)
        flow = ng.Integrate(resistance * sigma * sigma, m, order=2 * degree)
        row = {"dofs": dofs, "eta": eta2.sum() ** 0.5, "flow": flow, "seconds": seconds}
        print(json.dumps(row), flush=True)
        if flow > goal if ground else row["eta"] < goal:
            break
        start = time.perf_counter()
        refine(m, eta2, 0.5)
        seconds += time.perf_counter() - start
