"""The effective permeability of a periodic medium.

Under the mean gradient −e_j the potential is w_j − e_j·x with w_j periodic: that is the load with
the body force e_j. Its mean flux over the cell Y is K_eff e_j. The load of e_i measures −∫ e_i·σ,
so each entry of −|Y| K_eff is what one of these loads measures of another's solution.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, total
from dolfinx_amfem.mesh.geometry import format_point
from dolfinx_amfem.mesh.percolation import open_directions
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.terms.body_force import BodyForce

from .bracket import Bracket, Enclosure, Side
from .duals import Dual, Duals
from .goal import Count, Goal


@dataclass(frozen=True)
class EffectivePermeability(Goal):
    """The goal of a periodic cell's matrix K_eff: its mean flux is −K_eff × its mean gradient.

    The means are over the whole cell, holes included. Only K and the domain count. The bounds hold
    for each entry, and also as matrices: `upper` − K_eff and K_eff − `lower` are positive
    semidefinite. `rtol` is relative to √(K_ii K_jj).
    """

    def _duals(self, system: System, load: Load) -> list[Dual]:
        """One for each axis. It has no force if nothing flows along that."""
        _check(system)
        mesh, onto = system.mesh, _onto_open_directions(system)
        assert mesh.periods is not None
        if len(mesh.periods.vectors) < mesh.dim:
            system.assumptions.append(
                f"The cell's volume is taken as {mesh.periods.volume:.12g}: its periods times its "
                "extent across them."
            )
        if closed := _describe_closed(onto):
            system.warnings.append(closed)
        # Along a closed direction e·x is itself periodic, so that part of a force drives no flow.
        sampler, loads = system.sampler(), [system.load() for _ in onto]
        for axis in np.flatnonzero(onto.any(axis=1)):
            BodyForce(BodyForce.checked(onto[axis])).sample(sampler, system, loads[axis])
        return [Dual(one) for one in loads]

    def _bracket(self, solver: Duals, duals: list[Dual], count: Count) -> Bracket:
        axes = [i for i, dual in enumerate(duals) if dual.load.force is not None]
        mesh, size = solver.system.mesh, len(axes)
        assert mesh.periods is not None
        volume, (value, half) = mesh.periods.volume, np.zeros((2, mesh.dim, mesh.dim))
        if size == 0:
            count(Enclosure(Bracket(0.0, 0.0, 0.0), np.zeros(mesh.num_owned), 0.0, 0.0), 0.0)
            return Bracket(value, value.copy(), value.copy())
        sides, own = [solver.solve(duals[axis].load) for axis in axes], []
        values, halves, gram = np.zeros((3, size, size))
        for i, j in zip(*np.triu_indices(size), strict=True):
            products, pair = solver.products(sides[j], sides[i]), ([i, j], [j, i])
            enclosure = solver.between(sides[j], sides[i], products)
            values[pair], halves[pair] = -enclosure.bracket.value, enclosure.half
            gram[pair] = mesh.comm.allreduce(products[2].sum())
            own += [enclosure] * int(i == j)
        widening = _widening(solver.system, sides, halves, gram)
        block = np.ix_(axes, axes)
        value[block], half[block] = values / volume, halves * (1 + widening * np.eye(size)) / volume
        factor = (1 + widening) / volume
        for one, k, h in zip(own, np.diag(value[block]), np.diag(half[block]), strict=True):
            scaled = factor * one.shares, factor * one.rounding, one.size / volume
            count(Enclosure(Bracket(k, k - h, k + h), *scaled), abs(k))
        return Bracket(value, value - half, value + half)


def _check(system: System) -> None:
    mesh = system.mesh
    if mesh.periods is None or system.is_axisymmetric:
        raise ValueError(
            "EffectivePermeability needs a periodic cell that is no body of revolution. Call "
            "Domain.make_periodic with its periods."
        )
    if anywhere(mesh.comm, system.is_held | system.is_open):
        raise ValueError(
            "EffectivePermeability needs closed walls, but some boundary has a potential or a "
            "Robin condition, as it has by default. Pass neumann=0.0 and no other condition."
        )
    if anywhere(mesh.comm, system.uptake.means):
        raise ValueError(
            "EffectivePermeability is that of a medium without reaction. Leave it out."
        )


def _onto_open_directions(system: System) -> np.ndarray:
    """The orthogonal projection onto the directions in which the medium percolates. Collective."""
    dim = system.mesh.dim
    basis = np.linalg.qr(open_directions(system.mesh)[:, :dim].T)[0]
    onto = basis @ basis.T
    return np.where(np.abs(onto - np.rint(onto)) < 1e-15, np.rint(onto), onto)


def _describe_closed(onto: np.ndarray) -> str | None:
    values, vectors = np.linalg.eigh(onto)
    closed = vectors.T[values < 0.5]
    closed *= np.sign(closed[np.arange(len(closed)), np.abs(closed).argmax(axis=1)])[:, None]
    if len(closed) == 0:
        return None
    where = "along " + " or ".join(map(format_point, closed.round(8) + 0.0))
    return (
        f"Nothing percolates {where if onto.any() else 'in any direction'}: no path leads on from "
        "cell to cell, so the effective permeability is zero there."
    )


def _widening(system: System, sides: list[Side], halves: np.ndarray, gram: np.ndarray) -> float:
    """The share to add to the diagonal of `halves`, so that they bound the error E as a matrix too.

    For a vector ξ, the loads sum to that of the force ξ. So by bracket.py |ξ·Eξ| is at most half
    the squared gap of that sum, plus |ξ|·R|ξ|, where R = `halves` − γγᵀ/2 is what else the entries
    allow for. In a cell, the gap γ_i adds seminorms to the computed g_i = ‖D_i‖. So by Cauchy and
    Schwarz the squared gap is at most ξ·Gξ + |ξ|·X|ξ|, with G the `gram` matrix of the D_i and
    X_ij = Σ (γ_i γ_j − g_i g_j) over the cells. Last, 2|ξ_i ξ_j| ≤ ξ_i² s_i/s_j + ξ_j² s_j/s_i.
    """
    gaps = np.sqrt([side.circle.gaps for side in sides])
    computed = np.sqrt([side.circle.squares[2] for side in sides])
    with_doubts, without = total(system.mesh.comm, [gaps @ gaps.T, computed @ computed.T])
    gamma, s = np.sqrt(np.diag(with_doubts)), np.sqrt(np.diag(halves))
    rest = (halves + (with_doubts - without - np.outer(gamma, gamma)) / 2).clip(0)
    most = gram / 2 + np.diag(s * (rest @ (1 / s)))
    needed = np.linalg.eigvalsh((most - halves) / np.outer(s, s))[-1]
    # So the diagonal is the last to meet a tolerance, and the other entries need not be counted.
    return float(max(needed, (halves / np.outer(s, s)).max() - 1))
