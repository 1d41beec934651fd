"""Peer: the Hodge Laplacian of 1-forms in NGSolve, at lowest order with natural conditions.

The mesh comes from hodge.py, and has no tunnel. `seconds` runs from the mesh to the solution.

    python ngsolve_hodge.py MESH.npz METHOD

"direct" and "minres" solve the mixed system. "split" avoids it, as we do, by three definite or
semidefinite problems that have the same discrete solution; "split-jacobi" does so without AMG.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve import curl, dx, grad, x, y, z
from ngsolve.krylovspace import CGSolver, MinResSolver

RTOL = 1e-10
SOURCE = ng.CF((1 + y * z, x * x - y, x * z))


def read(path: str) -> ng.Mesh:
    arrays, result = np.load(path), meshing.Mesh(dim=3)
    result.AddPoints(arrays["points"])
    result.AddElements(dim=3, index=result.AddRegion("all", dim=3), data=arrays["cells"], base=0)
    return ng.Mesh(result)


def load(v: ng.CF) -> ng.BaseVector:
    return ng.LinearForm(SOURCE * v * dx(bonus_intorder=1)).Assemble().vec


def with_amg(form: ng.comp.SumOfIntegrals, kind: str) -> tuple[ng.BaseMatrix, ng.BaseMatrix]:
    a = ng.BilinearForm(form)
    amg = ng.Preconditioner(a, kind)
    return a.Assemble().mat, amg


def balanced(right: ng.BaseVector) -> ng.BaseVector:
    """Without its mean, which rounding leaves and which would stall CG on a Neumann problem."""
    result = right.Evaluate()
    result.FV().NumPy()[:] -= result.FV().NumPy().mean()
    return result


def direct(P: ng.FESpace, N: ng.FESpace) -> tuple[ng.CF, int]:
    """A little mass makes the system quasi-definite, so that LDLᵀ needs no pivoting."""
    (sigma, u), (tau, v) = (X := P * N).TnT()
    form = -sigma * tau + u * grad(tau) + grad(sigma) * v + curl(u) * curl(v) + 1e-6 * u * v
    a, w = ng.BilinearForm(form * dx, symmetric=True).Assemble(), ng.GridFunction(X)
    w.vec.data = a.mat.Inverse(inverse="sparsecholesky") * load(v)
    return w.components[1], 1


def minres(P: ng.FESpace, N: ng.FESpace) -> tuple[ng.CF, int]:
    (sigma, tau), (u, v) = P.TnT(), N.TnT()
    M = ng.BilinearForm(-sigma * tau * dx).Assemble().mat
    B = ng.BilinearForm(grad(sigma) * v * dx).Assemble().mat
    C = ng.BilinearForm(curl(u) * curl(v) * dx).Assemble().mat
    _, on_p = with_amg((sigma * tau + grad(sigma) * grad(tau)) * dx, "h1amg")
    _, on_n = with_amg((u * v + curl(u) * curl(v)) * dx, "hcurlamg")
    A, blocks = ng.BlockMatrix([[M, B.T], [B, C]]), ng.BlockMatrix([[on_p, None], [None, on_n]])
    solver = MinResSolver(A, pre=blocks, tol=RTOL, maxiter=3000)
    sigma_h, u_h = ng.GridFunction(P), ng.GridFunction(N)
    right = ng.BlockVector([ng.GridFunction(P).vec, load(v)])
    solver.Solve(rhs=right, sol=ng.BlockVector([sigma_h.vec, u_h.vec]))
    return u_h, solver.iterations


def split(P: ng.FESpace, N: ng.FESpace, has_amg: bool = True) -> tuple[ng.CF, int]:
    """σ follows from a Poisson problem, then curl u, and then the gradient in u from another."""
    (sigma, tau), (u, v) = P.TnT(), N.TnT()
    G, F = N.CreateGradient()[0], load(v)
    M = ng.BilinearForm(u * v * dx).Assemble().mat
    C = ng.BilinearForm(curl(u) * curl(v) * dx).Assemble().mat
    K = ng.BilinearForm(grad(sigma) * grad(tau) * dx).Assemble().mat
    if has_amg:
        _, on_p = with_amg((sigma * tau + grad(sigma) * grad(tau)) * dx, "h1amg")
        _, on_n = with_amg((u * v + curl(u) * curl(v)) * dx, "hcurlamg")
    else:
        on_p, on_n = K.CreateSmoother(), C.CreateSmoother()
    poisson = CGSolver(K, on_p, tol=RTOL, maxiter=3000)
    maxwell = CGSolver(C, on_n, tol=100 * RTOL, maxiter=3000)  # its load is only so consistent
    sigma_h, u_h = ng.GridFunction(P), ng.GridFunction(N)
    sigma_h.vec.data = poisson * balanced(G.T * F)
    sigma_h.vec.FV().NumPy()[:] -= ng.Integrate(sigma_h, P.mesh) / ng.Integrate(1, P.mesh)
    u_h.vec.data = maxwell * (F - M @ G * sigma_h.vec).Evaluate()
    right = ng.LinearForm(sigma_h * tau * dx).Assemble().vec - G.T @ M * u_h.vec
    u_h.vec.data += G * (poisson * balanced(right)).Evaluate()
    return u_h, maxwell.iterations


METHODS = {"direct": direct, "minres": minres, "split": split}
METHODS["split-jacobi"] = lambda P, N: split(P, N, has_amg=False)

ng.SetNumThreads(1)
m = read(sys.argv[1])
start = time.perf_counter()
spaces = ng.H1(m, order=1), ng.HCurl(m, order=0)
found, iterations = METHODS[sys.argv[2]](*spaces)
result = {"seconds": time.perf_counter() - start, "iterations": iterations}
result |= {"dofs": sum(space.ndof for space in spaces), "square": ng.Integrate(found * found, m)}
print(json.dumps(result))
