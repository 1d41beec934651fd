"""Eliminate flux and potential cell by cell, and get them back from the traces.

With λ the moments of the potential on a cell's facets, the cell's equations are

    | A   −Bᵀ | | σ |   | b − Eᵀλ |
    | B    C  | | u | = |    f    |,

where A and C are the blocks of the terms, B is the divergence and Eσ the outflow through each
facet. Solving them gives Eσ = r − Sλ, with S symmetric and positive semi-definite. That the
outflows of two neighbours cancel is then the system ΣS λ = Σr for the traces alone.
"""

import math
from functools import cache
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.native import load as load_loops
from dolfinx_amfem.fem.reference import basis, quadrature
from dolfinx_amfem.fem.sparse import Entries
from dolfinx_amfem.fem.symmetric import Couplings, Symmetric
from dolfinx_amfem.fem.tabulated import by_variation
from dolfinx_amfem.problems.poisson.blocks import Blocks, summed
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import flux_entries, traces

# A cell's matrices stand on the stack, which holds them up to so many flux functions.
_MOST_FUNCTIONS = 400
# The table for the matrix on P1 starts with at least so many slots for each vertex.
_ENTRIES = {2: 6, 3: 12}


class _Reference(NamedTuple):
    """The tensors of condensation.c. The last row of `outflow` holds the signs."""

    tensors: np.ndarray
    outflow: np.ndarray
    to_flux: np.ndarray


@cache
def _reference(elements: Elements) -> _Reference:
    """A and B on the reference cell, the former for each entry of a constant symmetric K⁻¹."""
    dim, size = elements.dim, elements.flux.dim
    points, weights = quadrature(dim, 2 * elements.degree)
    weights, table = weights / math.factorial(dim), elements.flux.basix_element.tabulate(1, points)
    products = np.einsum("q,qia,qjb->abij", weights, table[0], table[0], optimize=True)
    a, b = np.tril_indices(dim)
    matrices = products[a, b] + (a != b)[:, None, None] * products[b, a]
    divergence = np.einsum("q,qj,aqia->ji", weights, basis(elements.potential, points), table[1:])
    solenoidal = np.linalg.svd(divergence)[2][len(divergence) :].T
    change = np.hstack([solenoidal, np.linalg.pinv(divergence)])
    signs = np.repeat(traces(elements).signs, traces(elements).size)
    outflow = np.vstack([signs[:, None] * change[: len(signs)], np.resize(signs, size)])
    tensors = change.T @ matrices @ change
    return _Reference(*map(np.ascontiguousarray, (tensors, outflow, change.T)))


def _in_cells(
    elements: Elements, slots: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A pair of `Blocks.on_slots` as one of `Blocks.on_flux`."""
    cells, columns = flux_entries(elements, slots)
    whole = np.zeros((len(slots), elements.flux.dim, elements.flux.dim))
    whole[np.arange(len(slots))[:, None, None], columns[..., None], columns[:, None]] = matrices
    return cells[:, 0], whole


class Recovered(NamedTuple):
    """Rows of flux (as on positively oriented cells) and potential, and each facet's outflow.

    Attributes:
        along: As in `Discrete`.
    """

    flux: np.ndarray
    potential: np.ndarray
    net_outflow: np.ndarray
    along: Any = None


class Condensation:
    """The cell problems of a system. Ghost cells are done too, so no matrix entry is ever sent."""

    def __init__(self, system: System, blocks: Blocks) -> None:
        self._mesh, self._elements = mesh, elements = system.mesh, system.elements
        if elements.flux.dim > _MOST_FUNCTIONS:
            raise ValueError(
                f"{elements.family}{elements.degree} has too many functions in {mesh.dim}D for the "
                f"hybrid solver, which takes {_MOST_FUNCTIONS}. Lower the degree."
            )
        self._reference = _reference(elements)
        self.loops = load_loops(
            "fem/sums.c",
            "problems/poisson/solvers/condensation.c",
            D=elements.dim,
            M=traces(elements).size,
            NU=elements.potential.dim,
            NZ=elements.flux.dim - elements.potential.dim,
            REACTS=int(blocks.on_potential is not None),
        )
        on_slots = [_in_cells(elements, *pair) for pair in blocks.on_slots]
        cells, extras = summed(blocks.on_flux + on_slots, elements.flux.dim)
        for _ in range(2):  # change the basis of the columns, and then that of the rows
            rows = extras.reshape(-1, elements.flux.dim) @ self._reference.to_flux.T
            extras = rows.reshape(extras.shape).transpose(0, 2, 1)
        self._cells = {
            "count": len(mesh.cells),
            "nodes": mesh.geometry.nodes,
            "x": mesh.geometry.x,
            "resistance": blocks.resistance,
            "width": blocks.resistance.shape[1],
            "tensors": self._reference.tensors,
            "extra_cells": np.append(cells, -1),
            "extras": np.ascontiguousarray(extras),
            "on_potential": np.zeros(0) if blocks.on_potential is None else blocks.on_potential,
            "outflow": self._reference.outflow,
            "cell_facets": mesh.geometry.cell_facets,
        }

    def right_sides(self, load: Load) -> tuple[np.ndarray, np.ndarray]:
        """The f and the b of the cell equations, the latter empty if there is no force."""
        geometry, (points, weights) = self._mesh.geometry, self._elements.cell_rule
        moments = load.source.times(weights[:, None] * basis(self._elements.potential, points))
        moments *= geometry.volumes[:, None]
        if load.force is None:
            return moments, np.zeros(0)
        tests = basis(self._elements.flux, points).transpose(0, 2, 1) @ self._reference.to_flux.T
        tests *= (weights / math.factorial(geometry.dim))[:, None, None]
        forces = np.empty((len(moments), tests.shape[2]))
        for _, cells, varies, (b,) in by_variation(slice(None), load.force):
            pulled_back = b @ geometry.jacobians(cells)
            forces[cells] = np.tensordot(pulled_back, tests if varies else tests.sum(axis=0)[None])
        return moments, forces

    def matrix(
        self,
        is_fixed: np.ndarray,
        pinned: np.ndarray,
        springs: tuple[np.ndarray, np.ndarray],
        facet_nodes: np.ndarray | None,
    ) -> tuple[Symmetric, Entries]:
        """The owned rows of the trace matrix, and its entries on a P1 space.

        Args:
            is_fixed: The facets to uncouple from all others.
            pinned: Cells that get a spring on one trace. That removes the constant from the
                kernel, and balanced data leaves it slack.
            springs: Rising boundary slots, and a matrix to add to the traces of each.
            facet_nodes: The unknown of that space at each corner of each facet; None for no space.
        """
        mesh, on_facet, dim = self._mesh, traces(self._elements), self._mesh.dim
        owned, size = mesh.facet_map.size_local, on_facet.size
        is_pinned = np.zeros(len(mesh.cells), np.uint8)
        is_pinned[pinned] = 1
        linear = [np.insert(on_facet.of_corners, facet, 0, axis=1) for facet in range(dim + 1)]
        room, sizes = len(mesh.cells) * dim * (dim + 1) // 2, np.zeros(3, np.int64)
        pairs, blocks = np.empty((room, 2), np.int32), np.empty((room, size, size))
        is_done, vertices = False, mesh.num_vertices + 1
        slots = 1 if facet_nodes is None else 2 ** (_ENTRIES[dim] * vertices).bit_length()
        while not is_done:
            diagonal = np.zeros((len(mesh.geometry.facet_slots), size, size))
            on_nodes = Entries(np.full((slots, 2), -1, PETSc.IntType), np.zeros(slots))
            is_done = self.loops.condense(
                owned_facets=owned,
                fixed=is_fixed.view(np.uint8),
                pinned=is_pinned,
                pin=np.abs(on_facet.of_one).argmax(),
                spring_slots=np.append(springs[0], -1).astype(np.int64),
                springs=springs[1],
                diagonal=diagonal,
                room=room,
                pairs=pairs,
                blocks=blocks,
                sizes=sizes,
                owned_cells=0 if facet_nodes is None else mesh.num_owned,
                facet_nodes=np.empty(0, PETSc.IntType) if facet_nodes is None else facet_nodes,
                linear=np.ascontiguousarray(linear),
                slots=slots,
                spread=slots // vertices,
                **on_nodes._asdict(),
                **self._cells,
            )
            slots *= 2
        near = Couplings(pairs[: sizes[0]], blocks[: sizes[0]]).in_order(owned)
        far = Couplings(pairs[room - sizes[1] :].copy(), blocks[room - sizes[1] :].copy())
        coupled, far.pairs[:, 1] = np.unique(far.pairs[:, 1], return_inverse=True)
        ghosts = mesh.facet_map.ghosts[coupled - owned]
        on_nodes = Entries(*(array[: sizes[2]] for array in on_nodes))
        return Symmetric(mesh, diagonal[:owned], near, far, ghosts), on_nodes

    def recover(
        self, moments: np.ndarray, sides: tuple[np.ndarray, np.ndarray], onto: Recovered | None
    ) -> Recovered:
        """The solution for some traces.

        Args:
            moments: The traces.
            sides: What `right_sides` gave.
            onto: A solution to which to add what the traces bring without any load.
        """
        count = len(self._mesh.cells)
        result = onto or Recovered(
            np.zeros((count, self._elements.flux.dim)),
            np.zeros((count, self._elements.potential.dim)),
            np.zeros(moments.shape),
        )
        self.loops.recover(
            to_flux=self._reference.to_flux,
            traces=moments,
            scale=float(onto is None),
            moments=sides[0],
            forced=sides[1].size > 0,
            forces=sides[1],
            flux=result.flux,
            potential=result.potential,
            net_outflow=result.net_outflow,
            **self._cells,
        )
        return result
