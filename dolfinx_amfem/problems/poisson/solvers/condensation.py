"""Eliminate flux and potential cell by cell, and get them back from the traces."""

import math
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.native import load
from dolfinx_amfem.fem.forms import integrate, once
from dolfinx_amfem.fem.reference import basis, element
from dolfinx_amfem.fem.sparse import Entries
from dolfinx_amfem.fem.symmetric import Couplings, Symmetric
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.poisson.distance import pulled_back_force
from dolfinx_amfem.problems.poisson.problem import Elements
from dolfinx_amfem.problems.poisson.samples import Samples
from dolfinx_amfem.problems.poisson.traces import projected_source, traces
from dolfinx_amfem.problems.poisson.weak_form import weak_form

# A cell's matrices stand on the stack, which holds them up to so many flux functions.
_MOST_FUNCTIONS = 400
# The table for the matrix on P1 starts with at least so many slots for each vertex.
_ENTRIES = {2: 6, 3: 12}


class _Reference(NamedTuple):
    """The tensors of condensation.c. The last row of `outflow` holds the signs."""

    tensors: np.ndarray
    outflow: np.ndarray
    to_flux: np.ndarray


def _reference(comm: MPI.Intracomm, elements: Elements) -> _Reference:
    """Integrate the weak form on the reference cell, for each entry of a constant K⁻¹."""
    dim, size = elements.dim, elements.flux.dim
    form = weak_form(elements, element("DG", dim, 0, (dim, dim)))
    units = np.zeros((dim * (dim + 1) // 2, dim, dim))
    for unit, a, b in zip(units, *np.tril_indices(dim), strict=True):
        unit[a, b] = unit[b, a] = 1
    cell = np.arange(dim + 1, dtype=np.int32)[None], np.eye(dim + 1, 3, -1)
    slots = np.zeros(len(units), np.int32)
    matrices = integrate(comm, form.a, cell, slots, {}, {form.coefficients["resistance"]: units})
    if matrices[:, size:, size:].any() or len(form.L.integrals()) != 2:
        raise NotImplementedError("The weak form has a term that condensation does not treat.")

    divergence = -matrices[0, size:, :size]
    solenoidal = np.linalg.svd(divergence)[2][len(divergence) :].T
    change = np.hstack([solenoidal, np.linalg.pinv(divergence)])
    signs = np.repeat(traces(elements).signs, traces(elements).size)
    outflow = np.vstack([signs[:, None] * change[: len(signs)], np.resize(signs, size)])
    tensors = change.T @ matrices[:, :size, :size] @ change
    return _Reference(*map(np.ascontiguousarray, (tensors, outflow, change.T)))


class Recovered(NamedTuple):
    """Rows of flux (as on positively oriented cells) and potential, and each facet's outflow."""

    flux: np.ndarray
    potential: np.ndarray
    net_outflow: np.ndarray


class Condensation:
    """The cell problems on a mesh. Ghost cells are done too, so no matrix entry is ever sent."""

    def __init__(self, mesh: OrderedMesh, samples: Samples) -> None:
        elements = samples.elements
        self._mesh, self._elements = mesh, elements
        if elements.flux.dim > _MOST_FUNCTIONS:
            raise ValueError(
                f"{elements.family}{elements.degree} has too many functions in {mesh.dim}D for the "
                f"hybrid solver, which takes {_MOST_FUNCTIONS}. Lower the degree."
            )
        self._reference = once(
            mesh.comm, ("condensed", elements), lambda: _reference(mesh.comm, elements)
        )
        varies, reaction = samples.resistance.shape[1] > 1, samples.reaction
        self.loops = load(
            "fem/sums.c",
            "problems/poisson/solvers/condensation.c",
            D=elements.dim,
            M=traces(elements).size,
            NU=elements.potential.dim,
            NZ=elements.flux.dim - elements.potential.dim,
            VARIES=int(varies),
            REACTS=int(reaction is not None),
        )
        points, weights = samples.cell_rule
        weights = weights / math.factorial(mesh.dim)
        values = basis(elements.potential, points)
        masses = np.einsum("q,qi,qj->qij", weights, values, values)
        mass = masses.sum(axis=0)
        self._moments = np.abs(mesh.determinants)[:, None] * (projected_source(samples) @ mass)
        reaction = np.zeros((0, 0)) if reaction is None else reaction
        tensors, self._forces = self._reference.tensors, np.zeros(0)
        if varies or samples.body_force is not None:
            fluxes = basis(elements.flux, points).transpose(0, 2, 1) @ self._reference.to_flux.T
            tensors = fluxes * np.sqrt(weights)[:, None, None] if varies else tensors
            if samples.body_force is not None:
                forces, tests = pulled_back_force(mesh, samples), fluxes * weights[:, None, None]
                self._forces = np.tensordot(
                    forces, tests if forces.shape[1] > 1 else tests.sum(axis=0)[None]
                )
        self._cells = {
            "count": len(mesh.cells),
            "cells": mesh.cells,
            "x": mesh.x,
            "resistance": samples.resistance,
            "points": samples.resistance.shape[1],
            "width": samples.resistance.shape[2],
            "tensors": np.ascontiguousarray(tensors),
            "reaction": np.ascontiguousarray(reaction),
            "reaction_points": reaction.shape[1],
            "masses": np.ascontiguousarray(masses) if reaction.shape[1] > 1 else mass,
            "outflow": self._reference.outflow,
            "cell_facets": mesh.cell_facets,
        }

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
            springs: Some boundary slots, and a matrix to add to the traces of each.
            facet_nodes: The unknown of that space at each corner of each facet; None for no space.
        """
        mesh, on_facet, dim = self._mesh, traces(self._elements), self._mesh.dim
        owned, size, rising = mesh.facet_map.size_local, on_facet.size, np.argsort(springs[0])
        is_pinned = np.zeros(len(mesh.cells), np.uint8)
        is_pinned[pinned] = 1
        linear = [np.insert(on_facet.of_corners, facet, 0, axis=1) for facet in range(dim + 1)]
        room, sizes = len(mesh.cells) * dim * (dim + 1) // 2, np.zeros(3, np.int64)
        pairs, blocks = np.empty((room, 2), np.int32), np.empty((room, size, size))
        is_done, vertices = False, len(mesh.x) + 1
        slots = 1 if facet_nodes is None else 2 ** (_ENTRIES[dim] * vertices).bit_length()
        while not is_done:
            diagonal = np.zeros((len(mesh.facet_slots), size, size))
            on_nodes = Entries(np.full((slots, 2), -1, PETSc.IntType), np.zeros(slots))
            is_done = self.loops.condense(
                owned_facets=owned,
                fixed=is_fixed.view(np.uint8),
                pinned=is_pinned,
                pin=np.abs(on_facet.of_one).argmax(),
                spring_slots=np.append(springs[0][rising], -1).astype(np.int64),
                springs=springs[1][rising],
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

    def recover(self, moments: np.ndarray, onto: Recovered | None = None) -> Recovered:
        """The solution for these traces; or add to one what a change of the traces brings."""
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
            moments=self._moments,
            forced=self._forces.size > 0,
            forces=self._forces,
            **result._asdict(),
            **self._cells,
        )
        return result
