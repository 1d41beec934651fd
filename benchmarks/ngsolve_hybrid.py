"""Peer: the same adaptive loop in NGSolve, hybridised and condensed.

The trace system goes to sparse Cholesky in 2D and to Jacobi-preconditioned CG in 3D.

Same problems and output as dolfinx_by_hand.py. NGSolve ships no estimator for mixed methods, so
`seconds` leaves the one written here out: it counts solving and refining alone.

    python ngsolve_hybrid.py DIM FAMILY DEGREE TOL [THREADS]
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from netgen import occ

dim, family, degree, tol = int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), float(sys.argv[4])
order = degree - 1 if family == "RT" else degree
n = ng.specialcf.normal(dim)
ng.SetNumThreads(int(sys.argv[5]) if len(sys.argv) > 5 else 1)


def initial_mesh() -> ng.Mesh:
    if dim == 2:
        shape = occ.MoveTo(-1, -1).Rectangle(2, 2).Face() - occ.MoveTo(0, 0).Rectangle(1, 1).Face()
    else:
        shape = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, 0, 0), (1, 1, 1))
    return ng.Mesh(occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=0.5 if dim == 2 else 1))


def solve(m: ng.Mesh) -> tuple[ng.CF, int]:
    broken = ng.HDiv(m, order=order, RT=family == "RT", discontinuous=True)
    cells, traces = ng.L2(m, order=degree - 1), ng.FacetFESpace(m, order=order, dirichlet=".*")
    X = broken * cells * traces
    (sigma, u, lam), (tau, v, mu) = X.TnT()
    form = (-sigma * tau + ng.div(tau) * u + ng.div(sigma) * v) * ng.dx
    form -= (sigma * n * mu + tau * n * lam) * ng.dx(element_boundary=True)
    a = ng.BilinearForm(form, condense=True, symmetric=True).Assemble()
    b, w = ng.LinearForm(v * ng.dx).Assemble().vec, ng.GridFunction(X)
    b.data += a.harmonic_extension_trans * b
    if dim == 2:
        inverse = a.mat.Inverse(X.FreeDofs(True), inverse="sparsecholesky")
    else:
        jacobi = a.mat.CreateSmoother(X.FreeDofs(True))
        inverse = ng.CGSolver(a.mat, jacobi, tol=1e-8, maxiter=10_000, printrates=False)
    w.vec.data = inverse * b
    w.vec.data += a.harmonic_extension * w.vec
    w.vec.data += a.inner_solve * b
    return w.components[0], broken.ndof + cells.ndof - traces.FreeDofs().NumSet()


def squared_indicators(m: ng.Mesh, sigma: ng.CF) -> np.ndarray:
    def per_cell(integrand: ng.CF, **options: int) -> np.ndarray:
        return ng.Integrate(integrand, m, element_wise=True, **options).NumPy()

    h = per_cell(ng.CF(1), order=0) ** (1 / dim)
    facets = ng.FacetFESpace(m, order=0, dirichlet=".*")
    on_boundary = ng.GridFunction(facets)
    on_boundary.vec[~facets.FreeDofs()] = 1
    ds = ng.dx(element_boundary=True, bonus_intorder=max(0, 2 * degree - 5))
    jump, gradient = sigma - sigma.Other(), ng.Grad(sigma)
    skew = gradient - gradient.trans
    interior = per_cell((jump * jump - (jump * n) ** 2) * ds)
    boundary = per_cell(on_boundary * (sigma * sigma - (sigma * n) ** 2) * ds)
    curl = per_cell(ng.InnerProduct(skew, skew) / 2, order=2 * degree - 2)
    return h * (interior + boundary) + h**2 * curl


m, seconds = initial_mesh(), 0.0
with ng.TaskManager():
    while True:
        start = time.perf_counter()
        sigma, dofs = solve(m)
        seconds += time.perf_counter() - start
        eta2 = squared_indicators(m, sigma)
        ranked = np.sort(eta2)[::-1]
        total = np.cumsum(ranked)
        print(json.dumps({"dofs": dofs, "eta": total[-1] ** 0.5, "seconds": seconds}), flush=True)
        if total[-1] ** 0.5 < tol:
            break
        start = time.perf_counter()
        elements = m.ngmesh.Elements2D() if dim == 2 else m.ngmesh.Elements3D()
        elements.NumPy()["refine"] = eta2 >= ranked[np.searchsorted(total, total[-1] / 2)]
        m.Refine()
        seconds += time.perf_counter() - start
