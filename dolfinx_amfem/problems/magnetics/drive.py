"""Turn a problem's sources into loads that a level can start from."""

from dataclasses import replace

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.problems.hodge.kinds import field_forms, flux_forms, kind_of

from .currents import Winding, read_current
from .level import Level, Load
from .medium import Medium
from .sources import is_convex, source_field
from .statement import MU_0, Statement, uniform_field
from .walls import Paths, Walls, loop_fields

REST, MAGNETS = object(), object()
"""The keys of two loads: all currents that have none of their own, with H₀; and B_r with B₀."""


class Drive:
    """The sources of `problem`, whose windings are fixed on a `domain`. All is collective.

    Each coil named in `apart` has a load of its own, at 1 A and under its name.

    Attributes:
        factors: How often each load counts in the problem.
        is_guaranteed: Whether the bounds of the last loads are proofs.
        assumptions: What they take on trust.
    """

    def __init__(self, problem: Statement, domain: Domain, apart: list[str]) -> None:
        if state_of(domain).projections:
            raise ValueError(
                "Magnetostatics needs meshes that lie within one another, which those of "
                "curve_boundary do not. Use Domain.bend in its place."
            )
        self._problem, self._coils, walls = problem, problem.coils or {}, Walls(problem, domain)
        self._windings = {
            k: Winding(k, coil, domain, walls.of_h) for k, coil in self._coils.items()
        }
        self.factors: dict[object, float] = {name: self._coils[name].current for name in apart}
        self.factors |= {REST: 1.0, MAGNETS: 1.0}
        self._last: Level | None = None
        self.is_guaranteed, self.assumptions = True, tuple[str, ...]()

    def start(self, walls: Walls, sampler: Sampler, medium: Medium) -> Level:
        """The loads within `walls` and in a `medium`, on the mesh that `sampler` reads.

        They are those of the level before, unless a current was no polynomial on its cells.
        """
        last, domain, mesh = self._last, walls.domain, sampler.mesh
        if last and not any(load.remainder for load in last.loads.values()):
            return last.carried(domain, mesh)
        problem, degree, dim = self._problem, self._problem.degree, mesh.dim
        known = len(sampler.assumptions)
        currents = {REST: read_current(sampler, problem.current_density, degree)}
        assumptions, is_live = sampler.assumptions[known:], _is_live(currents[REST].rows)
        for name, winding in self._windings.items():
            unit = winding.current(domain, sampler, degree)
            is_live |= _is_live(unit.rows)
            if name in self.factors:
                currents[name] = unit
            else:
                currents[REST] = currents[REST].plus(self._coils[name].current, unit)
        paths, level = Paths(walls, is_live), Level(mesh, degree, {}, [], [])
        of_h, of_b = level.kinds
        if last:
            level = replace(last, loads={}).carried(domain, mesh)
        else:
            partners = paths.partners()
            lowest = kind_of(field_forms(dim, 1), 1), kind_of(flux_forms(dim, 1), dim - 1)
            level.loops.extend(of_h.from_kind(lowest[0], q) for q in loop_fields(walls, partners))
            level.partners.extend(of_b.from_kind(lowest[1], p) for p in partners)

        zero, (no_h, no_b) = (
            np.zeros(dim),
            (np.zeros((mesh.num_owned, k.element.dim)) for k in level.kinds),
        )
        applied_b = uniform_field("normal_b", problem.normal_b, dim) / MU_0
        if medium.is_magnetised or applied_b.any():
            level.loads[MAGNETS] = Load(no_h, no_b, zero, applied_b, is_magnet=True)
        for key, current in reversed(currents.items()):
            is_lifted, applied = (walls.is_lifted, walls.applied) if key is REST else (False, zero)
            T = source_field(current, degree, walls, paths, medium, is_lifted)
            if not level.loads or T.remainder or applied.any() or anywhere(mesh.comm, T.rows):
                level.loads[key] = Load(T.rows, no_b, applied, zero, False, T.remainder, T.noise)

        if dim == 3 and any(load.remainder for load in level.loads.values()):
            self.is_guaranteed = not anywhere(mesh.comm, len(walls.of_h.essential)) and is_convex(
                walls
            )
            assumptions.append(
                "current_density is no polynomial in each cell, and is taken to have no divergence."
                if self.is_guaranteed
                else "current_density is no polynomial in each cell. What that does is estimated: "
                "a proof needs a Coil, or a convex domain with straight cells and no tangential_h."
            )
        else:
            self.is_guaranteed = True
        if dim == 3 and self._windings:
            assumptions.append(
                "A coil's current is that of a solid conductor, as found on the first mesh."
            )
        if level.loops:
            assumptions.append(
                "No flux but that of normal_b circles a hole of the domain, or leaves a wall that "
                "stands alone."
            )
        self.assumptions = (*assumptions, *paths.assumptions)
        return level

    def keep(self, level: Level) -> None:
        """Let the next level start from this one."""
        self._last = level


def _is_live(rows: np.ndarray) -> np.ndarray:
    return rows.any(axis=(1, 2))
