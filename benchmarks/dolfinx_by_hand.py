"""Baseline: the adaptive loop as a careful DOLFINx user writes it by hand.

Saddle-point system by MUMPS, the estimator as one UFL form, sorted Dörfler marking, plaza.
Solves -Δu = 1, u = 0 on the L-shape (DIM 2) or the Fichera corner (DIM 3) and prints one JSON
line a level. `seconds` is cumulative and leaves out form compilation.

    [mpiexec -n 2] python dolfinx_by_hand.py DIM FAMILY DEGREE TOL
"""

import json
import sys
import time

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl.core.expr import Expr

dim, family, degree, tol = int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), float(sys.argv[4])
comm = MPI.COMM_WORLD
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
    "mat_mumps_icntl_7": 0 if dim == 2 else 7,  # AMD halves the time in 2D
    "ksp_error_if_not_converged": True,
}


def initial_mesh() -> mesh.Mesh:
    if dim == 2:
        box = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [4, 4])
    else:
        box = mesh.create_box(MPI.COMM_SELF, [[-1, -1, -1], [1, 1, 1]], [2, 2, 2])
    x, cells = box.geometry.x[:, :dim], box.geometry.dofmaps[0]
    used, cells = np.unique(cells[~(x[cells].mean(1) > 0).all(1)], return_inverse=True)
    cells, x = cells.reshape(-1, dim + 1), x[used]
    if comm.rank:
        cells, x = cells[:0], x[:0]
    element = basix.ufl.element("P", box.basix_cell(), 1, shape=(dim,))
    ghosted = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, element, x, ghosted)


def solve(m: mesh.Mesh) -> fem.Function:
    pair = [(family, degree), ("DG", degree - 1)]
    mixed = basix.ufl.mixed_element([basix.ufl.element(f, m.basix_cell(), k) for f, k in pair])
    W = fem.functionspace(m, mixed)
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(sigma, tau) - ufl.div(tau) * u - ufl.div(sigma) * v) * ufl.dx
    return LinearProblem(a, -v * ufl.dx, petsc_options_prefix="p", petsc_options=MUMPS).solve()


def squared_indicators(m: mesh.Mesh, sigma: Expr) -> np.ndarray:
    Q = fem.functionspace(m, ("DG", 0))
    n = ufl.FacetNormal(m)
    q, h = ufl.TestFunction(Q), ufl.CellVolume(m) ** (1 / dim)

    def tangential_squared(w: Expr, normal: Expr) -> Expr:
        return ufl.inner(w, w) - ufl.dot(w, normal) ** 2

    form = (
        2 * ufl.avg(h * q) * tangential_squared(ufl.jump(sigma), n("+")) * ufl.dS
        + h * q * tangential_squared(sigma, n) * ufl.ds
        + h**2 * q * ufl.curl(sigma) ** 2 * ufl.dx
    )
    b = fem.assemble_vector(fem.form(form))
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: Q.dofmap.index_map.size_local]


m = initial_mesh()
squared_indicators(m, ufl.split(solve(m))[0])  # compile the forms before the clock starts
start = time.perf_counter()
while True:
    w = solve(m)
    eta2 = squared_indicators(m, ufl.split(w)[0])
    ranked = np.sort(np.concatenate(comm.allgather(eta2)))[::-1]
    total = np.cumsum(ranked)
    if comm.rank == 0:
        dofs = w.function_space.dofmap.index_map.size_global
        row = {"dofs": dofs, "eta": total[-1] ** 0.5, "seconds": time.perf_counter() - start}
        print(json.dumps(row), flush=True)
    if total[-1] ** 0.5 < tol:
        break
    marked = np.flatnonzero(eta2 >= ranked[np.searchsorted(total, total[-1] / 2)])
    m.topology.create_entities(1)
    m.topology.create_connectivity(dim, 1)
    edges = mesh.compute_incident_entities(m.topology, marked.astype(np.int32), dim, 1)
    m = mesh.refine(m, edges)[0]
