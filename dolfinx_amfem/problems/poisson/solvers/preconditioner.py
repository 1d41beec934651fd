"""The finest grid of multigrid for the trace system."""

from contextlib import ExitStack
from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import offset
from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.fem.multigrid.cycle import FineGrid, Multigrid
from dolfinx_amfem.fem.multigrid.regions import split_nodes
from dolfinx_amfem.fem.sparse import csr_matrix, summed_matrix
from dolfinx_amfem.mesh.geometry import facet_entries
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.traces import traces

from .layer_grid import layer_grid
from .trace_system import TraceSystem


def trace_multigrid(stack: ExitStack, condensed: TraceSystem, is_assembled: bool) -> Multigrid:
    """The cycle, whose finest operator is the trace matrix.

    That and its interpolation are shells, unless they are to be assembled for PETSc's own methods.
    """
    mesh, state, medium = condensed.mesh, condensed.system.state, condensed.system.medium
    owned, k = mesh.facet_map.size_local, medium.k_mean
    first, second = (mesh.geometry.facet_slots[:owned] // (mesh.dim + 1)).T
    stretch = mesh.geometry.stretch(medium.resistance.means)
    stretch, nodes = np.maximum(stretch[first], stretch[second]), split_nodes(state, k)
    if nodes or condensed.system.layers:
        # A facet between two regions follows the more permeable one.
        slots = np.where(k[first] < k[second], *mesh.geometry.facet_slots[:owned, ::-1].T)
    if condensed.system.layers:
        return Multigrid(
            stack, mesh, layer_grid(stack, condensed, nodes, slots, stretch, is_assembled)
        )
    if nodes:
        columns = facet_entries(nodes.of_corners, slots)
        columns = np.concatenate(
            [columns, Lookup(mesh.comm, owned, mesh.facet_map.ghosts)(columns)], dtype=PETSc.IntType
        )
        count, ends = nodes.owned, nodes.ends
    else:
        # DOLFINx lists the vertices of a facet by rising global index, as the cells have them.
        vertices = mesh.mesh.topology.connectivity(mesh.dim - 1, 0).array.reshape(-1, mesh.dim)
        columns = mesh.global_vertices.astype(PETSc.IntType).take(vertices)
        count, ends = mesh.vertex_map.size_local, state.edge_ends
    matrix, entries = condensed.matrix(columns)
    on_vertices = summed_matrix(stack, mesh, count, entries)
    del entries
    to_traces = _assembled_to_traces if is_assembled else _to_traces
    fine = FineGrid(
        matrix=matrix,
        operator=matrix.assembled(stack) if is_assembled else matrix.shell(stack),
        stretch=stretch,
        interpolation=to_traces(stack, condensed, count, columns[:owned]),
        on_vertices=on_vertices,
        ends=ends,
        has_contrast=nodes is not None,
    )
    return Multigrid(stack, mesh, fine)


def _to_traces(
    stack: ExitStack, condensed: TraceSystem, count: int, columns: np.ndarray
) -> PETSc.Mat:
    """The interpolation from P1, which has so many unknowns here and these at each owned facet."""
    comm, on_facet, loops = (
        condensed.mesh.comm,
        traces(condensed.system.elements),
        condensed.cells.loops,
    )
    first = offset(comm, count)
    places = (columns - first).astype(np.int32, copy=False)
    far = np.flatnonzero((columns < first) | (columns >= first + count))
    ghosts, among_ghosts = np.unique(columns.ravel()[far], return_inverse=True)
    places.ravel()[far] = count + among_ghosts
    nodal = own(stack, PETSc.Vec().createGhost(ghosts, (count, PETSc.DETERMINE), comm=comm))
    facets = {"count": len(places), "facet_nodes": places, "of_corners": on_facet.of_corners}

    def add(_: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)
        x.copy(nodal)
        nodal.ghostUpdate()
        with nodal.localForm() as values:
            loops.add_traces(values=values.array_r, traces=y.array, **facets)

    def restrict(_: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        with nodal.localForm() as values:
            values.set(0.0)
            loops.add_to_nodes(values=values.array, traces=y.array_r, **facets)
        nodal.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        nodal.copy(x)

    def mult(matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0.0)
        add(matrix, x, y, y)

    context = SimpleNamespace(mult=mult, multAdd=add, multTranspose=restrict)
    sizes = (on_facet.size * len(places), PETSc.DETERMINE), (count, PETSc.DETERMINE)
    return own(stack, PETSc.Mat().createPython(sizes, context, comm)).setUp()


def _assembled_to_traces(
    stack: ExitStack, condensed: TraceSystem, count: int, columns: np.ndarray
) -> PETSc.Mat:
    block = traces(condensed.system.elements).of_corners
    starts = condensed.mesh.dim * np.arange(len(columns) * len(block) + 1)
    csr = starts, np.tile(columns, len(block)).ravel(), np.tile(block.ravel(), len(columns))
    return csr_matrix(stack, condensed.mesh, count, csr)


def attach_constant(stack: ExitStack, matrix: PETSc.Mat, elements: Elements) -> None:
    """Tell algebraic multigrid, should the user choose it, the traces of a constant potential."""
    constant = own(stack, matrix.createVecRight())
    constant.array[:] = np.resize(traces(elements).of_one, constant.getLocalSize())
    constant.normalize()
    near_null = PETSc.NullSpace().create(vectors=[constant], comm=matrix.comm)
    matrix.setNearNullSpace(own(stack, near_null))
