"""The permeability K in σ = −K (∇u − b)."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from ufl import dot, dx

from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.core.parallel import anywhere, collective
from dolfinx_amfem.fem.data import Shapes, frozen, pieces
from dolfinx_amfem.fem.lattices import beyond_polynomial, graded_rule, orthonormal
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.sampler import Sampler, data_degree
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.problems.poisson.axis import allowance_for_the_axis
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.distance import Distance, distance_loops, weighted_bases
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.medium import Medium
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.weak_form import WeakForm

from .base import Term, cell_moments, probe_cells

# Where K differs from its polynomial by this share, the bounds use only its least and its greatest.
_ROUGH = 0.1
# Where the quadrature of K⁻¹ may be short by this factor, a graded rule finds out.
_STEEP = 2.0
_POINTS_AT_ONCE = 2**18


class Permeability(Term):
    """A positive scalar or a symmetric positive definite matrix."""

    name, is_optional = "permeability", False

    @classmethod
    def checked(cls, given: Any) -> Any:
        """Any kind of data. A dict must cover all cells."""
        for _, label, value in pieces(cls.name, given):
            _check_shape(label, value)
        data = frozen(cls.name, given)
        for _, label, value in pieces(cls.name, data):
            if not callable(value) and not _is_positive_definite(np.atleast_2d(value)):
                raise ValueError(_NOT_DEFINITE.format(label, ""))
        return data

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Make the medium, and measure how well the quadrature does where K varies."""
        mesh, covered = system.mesh, self._covered(sampler)
        reading = sampler.in_cells(
            covered, _shapes(mesh.dim), is_load=False, kind=Kind.CONDUCTIVITY
        )
        K = reading.table
        # On an axis K vanishes, and rounding may put a check there.
        means, further = K.means[K.varying, None], reading.further
        is_nil = np.abs(further).max(axis=2, keepdims=True) < 1e-14 * means.max(
            axis=2, keepdims=True
        )
        further = np.where(is_nil, 1e-14 * means, further)
        medium = Medium.of(K, anywhere(mesh.comm, len(K.varying)), further)
        resistances, sizes = invert(further)
        is_bad = medium.k_mean <= 0
        is_bad[K.varying] |= (sizes <= 0).any(axis=1) | (invert(K.values)[1] <= 0).any(axis=1)
        with collective(mesh.comm):
            if is_bad.any():
                where = f" in the cell at {mesh.geometry.near_cell(is_bad.argmax())}"
                raise ValueError(_NOT_DEFINITE.format(self.name, where))

        # If each entry K_ab is off by m_ab, then K is off by at most the share Σ m_ab √(R_aa R_bb).
        R, dim = medium.resistance.values, math.isqrt(K.means.shape[1])
        roots = np.sqrt(R[..., :: dim + 1].max(axis=1))
        misfits = reading.misfits + reading.noise
        self._shares = np.einsum("cab,ca,cb->c", misfits.reshape(-1, dim, dim), roots, roots)
        self._is_rough = reading.is_rough | (self._shares > _ROUGH)
        system.is_rough[K.varying[self._is_rough]] = True
        system.medium = self._medium = medium
        if medium.varies:
            traces = [np.einsum("cw,cqw->cq", means[:, 0], part) for part in (R, resistances)]
            medium.steepness[:] = self._steepness(sampler, system, covered, traces)
        if system.is_axisymmetric:
            medium.steepness[:] *= allowance_for_the_axis(system, K.varying)

    def _steepness(
        self, sampler: Sampler, system: System, covered: list[Piece], traces: list[np.ndarray]
    ) -> np.ndarray:
        """By what factor ∫K⁻¹D·D may exceed its quadrature, where D = σ_h + K∇s.

        Only this integral needs K⁻¹: the products of σ_h or S with anything else follow from it and
        from integrals of polynomials. With one of degree `Elements.spare` in place of K⁻¹ the rule
        would be exact, so twice the relative distance from that bounds the error. Where that is
        large, the factor is the largest eigenvalue of a graded rule's matrix against ours. The
        scalar tr(K̄ K⁻¹) stands for K⁻¹, and `traces` has it at the rule's points and at the checks.
        """
        elements, K = system.elements, self._medium.permeability
        dim, degree, spread = elements.dim, elements.data_degree, math.isqrt(K.means.shape[1])
        factors = 1 + 2 * spread * beyond_polynomial(dim, degree, False, elements.spare, *traces)
        factors[self._is_rough] = 1
        steep = np.flatnonzero(factors > _STEEP)
        step = _POINTS_AT_ONCE // 21**dim + 1
        for start in range(0, max(system.mesh.comm.allgather(len(steep))), step):
            some, graded = steep[start : start + step], graded_rule(dim)
            seen = sampler.at(covered, _shapes(dim), K.varying[some], graded.points)
            if sampler.pullback:
                frames = sampler.pullback.frames(K.varying[some], graded.points)
                seen = frames.apply(Kind.CONDUCTIVITY, seen)
            values = np.einsum("cw,cqw->cq", K.means[K.varying[some]], invert(seen)[0])
            values = np.nan_to_num(values, posinf=0).clip(0)
            matrices = []
            for rule, weights in ((graded, values), (elements.cell_rule, traces[0][some])):
                table = orthonormal(dim, data_degree(elements.degree) // 2, rule.points)
                matrices.append((table.T * (weights * rule.weights)[:, None]) @ table)
            roots = np.linalg.inv(np.linalg.cholesky(matrices[1]))
            largest = np.linalg.eigvalsh(roots @ matrices[0] @ roots.transpose(0, 2, 1))[:, -1]
            factors[some] = 1 + spread * (1.1 * largest - 1).clip(0)  # a tenth for the graded rule
        return factors

    def add_blocks(self, system: System, blocks: Blocks) -> None:
        """∫K⁻¹σ·τ. Only the cells in which K varies get a matrix of their own."""
        R, elements, geometry = self._medium.resistance, system.elements, system.mesh.geometry
        blocks.resistance += R.means
        if len(R.varying) == 0:
            return
        blocks.resistance[R.varying] -= R.means[R.varying]
        matrices = np.zeros((len(R.varying), elements.flux.dim, elements.flux.dim))
        distance_loops(elements, elements.order).flux_matrices(
            count=len(matrices),
            cells=R.varying,
            nodes=geometry.nodes,
            x=geometry.x,
            R=np.ascontiguousarray(R.values),
            points=R.values.shape[1],
            width=R.values.shape[2],
            fluxes=weighted_bases(elements, elements.order, True).fluxes.transpose(1, 2, 0).copy(),
            matrices=matrices,
        )
        blocks.on_flux.append((R.varying, matrices))

    def add_weak_form(self, system: System, form: WeakForm) -> None:
        """(K⁻¹σ, τ)."""
        R, dim = self._medium.resistance, system.mesh.dim
        K_inv = form.known(self.name, R, (dim, dim) if R.means.shape[1] > 1 else ())
        form.a += dot(K_inv * form.sigma, form.tau) * dx

    def energies(self, system: System, cells: np.ndarray | None, degree: int | None) -> list[Any]:
        """‖K^(−1/2)(σ_h + K(∇s − b))‖², with the greatest K in rough cells."""
        if degree:
            return [
                Distance(
                    system, cells, degree, Medium.of(Tabulated.constant(self._medium.ceiling, 1))
                )
            ]
        return [Distance(system, cells, None, self._greatest)]

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """What K may do to ‖D‖² = ‖H‖² + 2(σ_h, S) + ‖S‖², whose middle term is free of K.

        In a rough cell K lies between the K₊ that was measured with and K₊ / (1 + ρ). So ‖S‖² can
        only fall, by the share ρ / (1 + ρ), and ‖H‖² can only grow, by the share ρ. A bracket has
        the halves of (H, H*) and (S, S*), which change likewise.

        In a smooth cell K is off by a share ε. That moves H = −K⁻¹σ_h by ε‖H‖, the norm itself by
        the share ε, and both products by the share ε. The quadrature adds its `steepness`.
        """
        medium, cells = self._medium, self._medium.permeability.varying
        if squares is None or len(cells) == 0:
            return
        (H, S, D), rho = squares[:, cells], np.zeros(len(cells))
        epsilon = np.where(self._is_rough, 0, self._shares / (1 - self._shares.clip(0, _ROUGH)))
        if (rough := cells[self._is_rough]).size:
            spread = medium.ceiling[rough, 0] / medium.permeability.means[rough, 0]
            spread *= medium.largest_resistance[rough, 0] / medium.resistance.means[rough, 0]
            rho[self._is_rough] = (spread - 1).clip(0)
        short = (medium.steepness * (1 + epsilon) - 1) * D
        doubts.drive[cells] += epsilon * np.sqrt(medium.steepness * H)
        doubts.excess[cells] += rho * H + short
        doubts.pairing[cells] += (rho * (H + S / (1 + rho)) + epsilon * (H + S)) / 2
        doubts.pairing[cells] += short / 2 * (fields.s is not None)

    def squared_norm(self, system: System, solution: Discrete) -> float:
        """‖K^(−1/2)σ_h‖²."""
        return Distance(system, degree=system.elements.order).squares(solution.flux).sum()

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """A weighted sum of its entries, and the inverse of that."""
        self._covered(sampler)
        dim = sampler.mesh.dim
        K = probe_cells(sampler, self.name, self.data, _shapes(dim))
        K = K if K.shape[1] > 1 else K * np.eye(dim).ravel()
        K = K @ np.sqrt(np.outer(*[np.arange(1, dim + 1)] * 2)).ravel()
        return {self.name: cell_moments(sampler, np.column_stack([K, 1 / np.where(K == 0, 1, K)]))}

    @cached_property
    def _greatest(self) -> Medium:
        medium, rough = self._medium, self._medium.permeability.varying[self._is_rough]
        if len(rough) == 0:
            return medium
        greatest = Medium.of(medium.permeability.flattened(rough, medium.ceiling[rough]))
        return replace(greatest, varies=medium.varies)

    def _covered(self, sampler: Sampler) -> list[Piece]:
        covered, left = sampler.share_cells(self.name, self.data)
        mesh, tags = sampler.mesh, sampler.state.cell_tags
        with collective(mesh.comm):
            if len(left):
                raise ValueError(
                    f"permeability has no value for the material with "
                    f"{tags.describe_label(tags.labels[left[0]])}, as at "
                    f"{mesh.geometry.near_cell(left[0])}. Add that tag, or the key ... for the "
                    "rest."
                )
        return covered


_NOT_DEFINITE = (
    "{} is not positive definite{}. Give a positive number or a symmetric matrix with positive "
    "eigenvalues."
)


def _shapes(dim: int) -> Shapes:
    return (), (dim, dim)


def _check_shape(label: str, value: Any) -> None:
    try:
        shape = () if callable(value) else np.shape(value)
    except ValueError:  # ragged, which `frozen` refuses
        return
    if shape not in ((), (2, 2), (3, 3)):
        diagonal = "For principal values pass numpy.diag of them. " * (shape in ((2,), (3,)))
        raise ValueError(
            f"{label} has shape {shape}, but must be a number or a 2 × 2 or 3 × 3 matrix. "
            f"{diagonal}For a value in each cell, or a raster, pass a DG0 Function or a function "
            "of x that looks it up."
        )


def _is_positive_definite(matrix: np.ndarray) -> bool:
    is_symmetric = np.abs(matrix - matrix.T).max() <= 1e-10 * np.abs(matrix).max()
    return is_symmetric and np.linalg.eigvalsh(matrix)[0] > 0
