"""The mixed system as it stands, assembled by DOLFINx and factorised."""

from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_amfem.core.parallel import anywhere, largest, sum_over_ranks
from dolfinx_amfem.fem.forms import Spaces, bind
from dolfinx_amfem.fem.linear import LinearSolver, Options, SolveError, own, sets_tolerance
from dolfinx_amfem.fem.sparse import summed_matrix
from dolfinx_amfem.problems.poisson.blocks import Blocks, summed
from dolfinx_amfem.problems.poisson.floating import pinned_cells
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import flux_entries, flux_signs, traces
from dolfinx_amfem.problems.poisson.weak_form import WeakForm

from .effort import Effort, Hints, Solved
from .parted_space import PartedSpace

_RESIDUAL = 1e-11
# Pivoting can outgrow MUMPS's workspace, so it is tried with so many per cent more in turn.
_WORKSPACES = (100, 600, 4000)


class SaddlePointSolver:
    """Solves the symmetric indefinite system for any number of loads with one factorisation.

    Attributes:
        effort: That of all solves so far.
    """

    def __init__(self, stack: ExitStack, system: System, options: Options) -> None:
        mesh, elements = system.mesh, system.elements
        self._system, self._options, self.effort = system, options, Effort(0)
        self._form, self._spaces = WeakForm(system), Spaces(mesh.mesh)
        space, self._parted = self._spaces[self._form.element], None
        if system.layers and system.layers.ridges:
            self._parted = PartedSpace(system, space)
            space = self._spaces[self._form.element] = self._parted.space
        self._space, blocks, parted = space, Blocks.of(system), self._parted
        dofs, self._split = space.dofmap.list, elements.flux.dim
        self._a = bind(self._form.a, self._spaces, self._form.rows)
        self._open, springs = summed(blocks.springs, traces(elements).size)
        self._films, on_boundary = (
            np.linalg.inv(springs),
            dofs[flux_entries(elements, system.slots)],
        )
        self._is_essential = ~system.is_held & ~system.is_open

        # One potential of each floating component is fixed too; the other balances imply its own.
        fixed = np.append(on_boundary[self._is_essential], dofs[pinned_cells(system), self._split])
        fixed = np.append(fixed, parted.idle) if parted else fixed
        self._fixed = np.unique(fixed).astype(np.int32)
        condition = fem.dirichletbc(fem.Function(space), self._fixed)
        self._matrix = matrix = own(stack, assemble_matrix(self._a, bcs=[condition], diag=0.0))
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        for slots, films in [(system.slots[self._open], self._films), *blocks.on_slots]:
            if len(rows := dofs[flux_entries(elements, slots[is_owned := mesh.is_owned(slots)])]):
                values = films[is_owned].reshape(len(rows), -1)
                matrix.setValuesLocalRCV(rows, rows, values, PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()
        owned, cells = space.dofmap.index_map.size_local, slice(mesh.num_owned)
        if parted:
            self._matrix = summed_matrix(stack, mesh, owned, parted.entries())
            self._matrix.setOption(PETSc.Mat.Option.SPD, False)
            self._matrix.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT)
            matrix = self._matrix

        # Scaled by the conductance of the cells, the system is the same in all units.
        conductance = system.medium.k_size * mesh.geometry.volumes ** (1 - 2 / mesh.dim)
        conductance = conductance[cells, None]
        weights = np.where(np.arange(dofs.shape[1]) < self._split, 1 / conductance, conductance)
        weights = np.bincount(
            dofs[cells].ravel(), weights.ravel(), owned + space.dofmap.index_map.num_ghosts
        ).astype(float)
        vector = own(stack, matrix.getDiagonal())
        weights = sum_over_ranks(space.dofmap.index_map, weights)[:owned]
        weights += parted.weights(conductance)[:owned] if parted else 0.0
        if blocks.on_slots or anywhere(mesh.comm, system.anchors[np.isfinite(system.anchors)]):
            weights = np.maximum(weights, np.abs(vector.array_r))
        self._scales = vector.array[:] = weights**-0.5
        matrix.diagonalScale(vector, vector)
        vector.array[:] = np.isin(np.arange(owned), fixed)
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        self._is_balance = np.isin(np.arange(owned), dofs[:, self._split :])
        if parted:
            self._is_balance |= parted.summed(parted.balances, np.ones(1))[:owned] > 0
        self._stack, self._attempt = stack.enter_context(ExitStack()), -1
        self._factorise()

    def solve(self, load: Load, hints: Hints) -> Solved:
        """Solve; the hints are of no use here. Collective."""
        system, dofs = self._system, self._space.dofmap.list
        on_facet, entries = traces(system.elements), flux_entries(system.elements, system.slots)
        scales = flux_signs(system.mesh, system.elements, system.slots) * system.areas[:, None]
        outflows = load.outflows.times(on_facet.coefficients)
        # On an open facet, an outflow that is given lowers u_out by as much as drives it.
        moments = load.potentials.times(on_facet.moments)
        flows = (system.areas[:, None] * outflows)[self._open]
        moments[self._open] -= np.einsum("fij,fj->fi", self._films, flows)
        potentials = np.zeros((len(dofs), self._split))
        potentials[entries] = scales * (
            moments @ np.linalg.inv(on_facet.values.T @ on_facet.moments)
        )
        L = bind(self._form.linear(load, potentials), self._spaces, self._form.rows)
        given = fem.Function(self._space)
        given.x.array[dofs[entries][self._is_essential]] = (scales * outflows)[self._is_essential]
        right = fem.assemble_vector(L)
        fem.apply_lifting(right.array, [self._a], [[fem.dirichletbc(given, self._fixed)]])
        right.scatter_reverse(la.InsertMode.add)
        right.array[:] += self._parted.right_side(load) if self._parted else 0.0
        right.array[self._fixed] = 0
        owned = len(self._scales)
        while True:
            try:
                given.x.array[:owned] += self._scales * self._refine(
                    self._scales * right.array[:owned]
                )
                break
            except SolveError:
                if self._options or self._attempt + 1 == len(_WORKSPACES):
                    raise
                self._factorise()
        given.x.scatter_forward()
        rows = given.x.array[dofs]
        flux, along = rows[:, : self._split], None
        if parted := self._parted:
            flux, along = parted.conduits.balanced(load, flux, given.x.array[parted.along])
        return Solved(flux, rows[:, self._split :], along)

    def _factorise(self) -> None:
        self._stack.close()
        self._attempt += 1
        is_direct = self._options.get("pc_type", "lu") in ("lu", "cholesky")
        defaults: dict[str, Any] = {
            "ksp_type": "preonly" if is_direct else "gmres",
            "pc_type": "lu",
        }
        if PETSc.Sys.hasExternalPackage("mumps"):
            defaults |= {
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": _WORKSPACES[self._attempt],
            }
        self._linear = LinearSolver(self._stack, self._matrix, defaults, self._options)
        self._vectors = [own(self._stack, vector) for vector in self._matrix.createVecs()]

    def _refine(self, right: np.ndarray) -> np.ndarray:
        """Solve, and refine iteratively: first all equations, then the cells' balances alone.

        Under high contrast the rounding of the potential leaves a residual in Darcy's law that
        dwarfs the flux, and would spoil the balance anew at each step.
        """
        comm, (solution, product), is_balance = (
            self._system.mesh.comm,
            self._vectors,
            self._is_balance,
        )
        solution.set(0.0)
        residual, goal, first = right, _RESIDUAL * largest(comm, right), self._linear.iterations
        for attempt in range(12):
            solution.array[:] += self._linear.solve(residual, rtol=_RESIDUAL)
            self._matrix.mult(solution, product)
            residual = right - product.array_r
            size = largest(comm, residual) - 1e-14 * largest(comm, solution.array_r)
            flows = largest(comm, (self._scales * solution.array_r)[~is_balance])
            lost, loads = (
                largest(comm, (part / self._scales)[is_balance]) for part in (residual, right)
            )
            # One step of refinement is always worth it: it makes each cell's balance accurate.
            is_solved = attempt > 0 and size <= goal
            if sets_tolerance(self._options) or (
                is_solved and lost <= _RESIDUAL * max(flows, loads)
            ):
                done = self.effort.iterations + self._linear.iterations - first
                self.effort = self.effort._replace(iterations=done)
                return solution.array_r.copy()
            if is_solved and attempt > 2:
                residual = residual * is_balance
        if is_solved:
            raise SolveError(f"the cells still lose {lost / max(flows, loads):.0e} of the flux")
        raise SolveError(f"a residual of {size / goal * _RESIDUAL:.0e} of the data remains")
