"""The finest grid of multigrid where there are layers.

A smoother leaves errors that jump across a layer, or differ between it and its sides. So P1 has the
nodes of fans.py. It has no genealogy, and is the coarsest grid.
"""

from contextlib import ExitStack
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import offset, sum_over_ranks
from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.fem.multigrid.cycle import FineGrid
from dolfinx_amfem.fem.multigrid.regions import Nodes
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.fem.sparse import Entries, csr_matrix, summed_matrix
from dolfinx_amfem.mesh.geometry import facet_entries
from dolfinx_amfem.problems.poisson.fans import parted
from dolfinx_amfem.problems.poisson.layers import ridge_rule
from dolfinx_amfem.problems.poisson.traces import traces

from .ridge_system import RidgeSystem
from .trace_system import TraceSystem

# The traces may not tell all nodes of P1 apart. So much of its diagonal keeps that matrix definite.
_SHIFT = 1e-13
# The nodes of a layer that carries count as so stretched, and the smoother solves them in groups,
# also across ranks. That saves a third of the iterations in 3D, and half under MPI.
_GROUPED = 4.5
# A group may hold a whole layer, and be singular in the smoother's single precision. So that gets
# so much more of the diagonal. P1 sees to the level of the layer.
_DAMPING = 1e-6


def layer_grid(
    stack: ExitStack,
    condensed: TraceSystem,
    regions: Nodes | None,
    slots: np.ndarray,
    stretch: np.ndarray,
    is_assembled: bool,
) -> FineGrid:
    """The trace system and its P1 subspace. Collective.

    Args:
        stack: Destroys its PETSc objects.
        condensed: The trace system.
        regions: The nodes of P1 apart from the layers, if they are not the vertices.
        slots: For each owned facet, the slot whose nodes it takes.
        stretch: That of each owned facet.
        is_assembled: Whether PETSc needs the entries of the system.
    """
    system, mesh, dim, layers = (
        condensed.system,
        condensed.mesh,
        condensed.mesh.dim,
        condensed.system.layers,
    )
    assert layers is not None
    vertices = mesh.vertex_map.size_local, mesh.global_vertices[mesh.cells]
    nodes = parted(system, layers, 1, *(regions[:2] if regions else vertices))
    # A layer that carries nothing follows one of its sides.
    corners = facet_entries(nodes.in_cells, np.arange(mesh.cells.size))
    corners[layers.owned[layers.carries]] = nodes.in_layers[layers.carries, dim : 2 * dim]
    columns = mesh.with_ghosts(corners.reshape(-1, dim + 1, dim)).reshape(-1, dim)[slots]
    on_ghosts = Lookup(mesh.comm, len(columns), mesh.facet_map.ghosts)(columns)
    on_facets = np.concatenate([columns, on_ghosts], dtype=PETSc.IntType)
    matrix, entries = condensed.matrix(on_facets)
    entries.values[entries.places[:, 0] == entries.places[:, 1]] *= 1 + _SHIFT

    parts = [(columns, traces(system.elements).of_corners)]
    if isinstance(condensed, RidgeSystem):
        conduits, (points, weights) = condensed.conduits, ridge_rule(system.elements)
        ends = nodes.in_layers[:, 2 * dim :].reshape(-1, dim, dim - 1)
        # The nodes of a branch that carries come first, and those of any other will do.
        total = mesh.comm.allreduce(nodes.owned)
        ends = ends + total * layers.carries[:, None, None]
        ends = conduits.ridges.block(mesh.comm, conduits.ridges.of_slots, ends, np.maximum) % total
        of_ends = np.zeros((matrix.size, dim - 1))
        of_ends[: conduits.width] = layers.conduit.on_ridge.T * weights @ barycentric(points)
        parts.append((ends, of_ends))
        stretch = _with_groups(condensed, stretch)
        linear = _block_diagonal(parts[0][1], of_ends, dim)
        indices = on_facets[conduits.facets], conduits.spread(ends).reshape(-1, dim * (dim - 1))
        entries = entries.plus(Entries.of(np.hstack(indices), linear.T @ condensed.S @ linear))
    # Some nodes are used by no trace, and get a one on the diagonal.
    mine = offset(mesh.comm, nodes.owned) + np.arange(nodes.owned)
    entries = entries.plus(Entries.on_diagonal(mine))
    on_vertices = summed_matrix(stack, mesh, nodes.owned, entries)
    diagonal = own(stack, on_vertices.getDiagonal())
    diagonal.array[:] = diagonal.array_r == 0
    on_vertices.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    counts = [np.full(len(block) * len(used), block.shape[1]) for used, block in parts]
    csr = (
        np.append(0, np.cumsum(np.concatenate(counts))),
        np.concatenate([np.tile(used, len(block)).ravel() for used, block in parts]),
        np.concatenate([np.tile(block.ravel(), len(used)) for used, block in parts]),
    )
    return FineGrid(
        matrix=replace(matrix, diagonal=matrix.diagonal * (1 + _DAMPING)),
        operator=matrix.assembled(stack) if is_assembled else matrix.shell(stack),
        stretch=stretch,
        interpolation=csr_matrix(stack, mesh, nodes.owned, csr),
        on_vertices=on_vertices,
        ends=None,
        has_contrast=True,
    )


def _with_groups(condensed: RidgeSystem, stretch: np.ndarray) -> np.ndarray:
    """The stretch of the owned facets and ridges, from that of the facets. Collective."""
    mesh, conduits, layers = condensed.mesh, condensed.conduits, condensed.conduits.layers
    is_grouped = 1.0 * layers.carries
    on_facets = np.bincount(conduits.facets, is_grouped, len(mesh.geometry.facet_slots))
    on_facets = sum_over_ranks(mesh.facet_map, 1.0 * on_facets)[: len(stretch)]
    counts = np.append(on_facets, on_ridges := conduits.summed(is_grouped[:, None]))
    return np.maximum(np.append(stretch, np.ones(len(on_ridges))), _GROUPED * (counts > 0))


def _block_diagonal(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    from scipy.linalg import block_diag  # slow to import, and many problems do without

    return block_diag(first, *[second] * count)
