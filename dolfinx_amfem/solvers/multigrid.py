"""A V-cycle for the trace system: the traces, continuous P1 on the same mesh, then earlier meshes."""

from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._mesh.hierarchy import Interpolation
from .._mesh.ordered import OrderedMesh
from .._mesh.state import State
from .._reference import barycentric, quadrature
from ..problem import Elements
from .linear import cholesky, csr_matrix, own
from .traces import traces

# Up to so many vertices the coarsest level is factorised, and beyond it goes to GAMG.
_FACTORISED = {2: 60_000, 3: 6_000}
# Below so many, a further level saves less than it costs.
_SMALL = {2: 3_000, 3: 800}


def _steps(state: State) -> list[Interpolation]:
    """The interpolations that are worth using, the finest first."""
    steps, size = [], state.mesh.vertex_map.size_global
    for step in reversed(state.hierarchy.steps):
        if size <= _SMALL[state.mesh.dim]:
            break
        steps.append(step)
        size = step.all_columns
    return steps


def options(state: State) -> dict[str, Any]:
    """The PETSc options of the cycle."""
    mesh, steps = state.mesh, _steps(state)
    coarsest = steps[-1].all_columns if steps else mesh.vertex_map.size_global
    coarse = {"mg_coarse_ksp_type": "preonly", "mg_coarse_pc_type": "gamg"}
    if coarsest <= _FACTORISED[mesh.dim]:
        coarse = cholesky(mesh.comm, mesh.dim, "mg_coarse_")
    smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
    return {
        **{f"mg_levels_{name}": value for name, value in smoother.items()},
        "pc_mg_galerkin": "both",
        **coarse,
    }


def attach(stack: ExitStack, pc: PETSc.PC, state: State, elements: Elements) -> None:
    """Make a preconditioner the cycle."""
    mesh = state.mesh
    matrices = [_vertices_to_traces(stack, mesh, elements)]
    for step in _steps(state):
        used = step.columns >= 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        csr = starts, step.columns[used], step.weights[used]
        matrices.append(csr_matrix(stack, mesh.comm, step.owned_columns, csr))
    pc.setType("mg")
    pc.setMGLevels(len(matrices) + 1)
    for level, matrix in enumerate(reversed(matrices), start=1):
        pc.setMGInterpolation(level, matrix)


def _vertices_to_traces(stack: ExitStack, mesh: OrderedMesh, elements: Elements) -> PETSc.Mat:
    owned = mesh.facet_map.size_local
    points = quadrature(mesh.dim - 1, elements.data_degree).points
    block = traces(elements).moments.T @ barycentric(points)
    used = np.abs(block) > 1e-12
    vertices = mesh.mesh.topology.connectivity(mesh.dim - 1, 0).array.reshape(-1, mesh.dim)
    columns = np.sort(mesh.global_vertices.astype(PETSc.IntType)[vertices[:owned]], axis=1)
    starts = np.append(0, np.cumsum(np.tile(used.sum(axis=1), owned)))
    csr = starts, columns[:, np.nonzero(used)[1]].ravel(), np.tile(block[used], owned)
    return csr_matrix(stack, mesh.comm, mesh.vertex_map.size_local, csr)


def attach_constant(stack: ExitStack, matrix: PETSc.Mat, elements: Elements) -> None:
    """Tell algebraic multigrid, should the user choose it, the traces of a constant potential."""
    constant = own(stack, matrix.createVecRight())
    constant.array[:] = np.resize(traces(elements).of_one, constant.getLocalSize())
    constant.normalize()
    near_null = PETSc.NullSpace().create(vectors=[constant], comm=matrix.comm)
    matrix.setNearNullSpace(own(stack, near_null))
