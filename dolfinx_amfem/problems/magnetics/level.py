"""The fields of all loads on one mesh.

A level starts from fields that meet their equations already: on the first mesh T and B₀, and later
those of the level before, which lie in the finer spaces. It corrects H by a gradient and the loop
fields, and B by a curl and the partners.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.hodge.kinds import Kind, field_forms, flux_forms, kind_of

from .hypercircle import Circle, rounding_of
from .medium import Medium
from .points import Scaling
from .potentials import Potentials
from .sources import Remainder, norm_of
from .walls import Walls

_RTOL = 1e-8  # of a correction, relative to the misfit that it starts from


@dataclass(frozen=True)
class Load:
    """The fields of one load so far: rows, plus a uniform field each.

    Attributes:
        h: The rows of H − H₀.
        b: The rows of (B − B₀) / μ₀.
        is_magnet: Whether it has the remanence and B₀. Otherwise it has currents and H₀.
        remainder: That of its current, on this mesh.
        noise: The norm of the fields' rounding.
        eta: The norm of its misfit on the level before; zero if there is none.
    """

    h: np.ndarray
    b: np.ndarray
    applied_h: np.ndarray
    applied_b: np.ndarray
    is_magnet: bool = False
    remainder: Remainder | None = None
    noise: float = 0.0
    eta: float = 0.0


@dataclass(frozen=True)
class Level:
    """Loads by name on a `mesh`, for potentials A of a `degree`. Its methods are collective.

    Attributes:
        loops: The rows of the loop fields, in the element of H.
        partners: Those of the partners, in the element of B.
    """

    mesh: OrderedMesh
    degree: int
    loads: dict[object, Load]
    loops: list[np.ndarray]
    partners: list[np.ndarray]
    dofs: int = 0
    iterations: int = 0

    @property
    def kinds(self) -> tuple[Kind, Kind]:
        """Those of H and B. H has one degree more, so that η is mostly the error of B."""
        dim = self.mesh.dim
        of_h, of_b = field_forms(dim, self.degree + 1), flux_forms(dim, self.degree)
        return kind_of(of_h, 1), kind_of(of_b, dim - 1)

    def carried(self, domain: Domain, mesh: OrderedMesh) -> Self:
        """The same fields on the `mesh` of a later `domain`."""

        def carry(i: int, rows: np.ndarray) -> np.ndarray:
            return self.kinds[i].carried(rows, self.mesh, domain)

        loads = {k: replace(v, h=carry(0, v.h), b=carry(1, v.b)) for k, v in self.loads.items()}
        loops, partners = [carry(0, q) for q in self.loops], [carry(1, p) for p in self.partners]
        return type(self)(mesh, self.degree, loads, loops, partners)

    def solved(
        self, medium: Medium, walls: Walls, choices: Choices
    ) -> tuple[Self, dict[object, Circle]]:
        """The best fields, and their circles, for a `medium`, its `walls` and the `choices`."""
        dim, state, (of_h, of_b), loads = self.mesh.dim, medium.state, self.kinds, dict(self.loads)
        points, mu, nu = medium.points, medium.mu, medium.nu

        def fields(load: Load) -> tuple[np.ndarray, np.ndarray]:
            """H and B − B_r."""
            B = medium.field(of_b, load.b, load.applied_b)
            return medium.field(of_h, load.h, load.applied_h), B - load.is_magnet * medium.remanence

        forms = field_forms(dim, self.degree + 1)
        with Potentials(state, forms, 0, walls.of_h, medium.material, choices) as scalar:
            loops, fit = _fitting(medium, scalar, of_h, mu, self.loops)
            for name, load in loads.items():
                H, B = fields(load)
                sizes = points.product(mu(H), H) ** 0.5 + points.product(nu(B), B) ** 0.5
                noise = load.noise + rounding_of(medium, sizes)
                loads[name] = replace(load, h=load.h + fit(nu(B) - H, load.eta)[0], noise=noise)

        circles, forms = {}, flux_forms(dim, self.degree)
        with Potentials(state, forms, dim - 2, walls.of_b, medium.material.inverse(), choices) as A:
            partners, fit = _fitting(medium, A, of_b, nu, self.partners)
            for name, load in loads.items():
                H, B = fields(load)
                step, potential = fit(mu(H) - B, load.eta)
                B += points.field(of_b, step)
                load, field = replace(load, b=load.b + step), nu(B) if load.is_magnet else H
                misfit, nothing = B - mu(H), np.zeros(self.mesh.num_owned)
                gaps = np.sqrt(points.products(nu(misfit), misfit))
                # If μ is off by a share ε, then μH is off by εμH, and the true H is near both.
                shares = np.maximum(
                    medium.doubts(of_h, load.h, load.applied_h),
                    medium.doubts(of_b, load.b, load.applied_b),
                )
                doubts = shares * (np.sqrt(points.products(mu(field), field)) + gaps)
                doubts += load.is_magnet * medium.missed
                remainder = load.remainder or Remainder(nothing, nothing, 0 * potential)
                circles[name] = Circle(field, misfit, potential, remainder, doubts, load.noise)
                loads[name] = replace(load, eta=norm_of(self.mesh, gaps))
        work = A.dofs + scalar.dofs, max(A.iterations, scalar.iterations)
        return type(self)(self.mesh, self.degree, loads, loops, partners, *work), circles


type _Fit = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def _fitting(
    medium: Medium, solver: Potentials, kind: Kind, weight: Scaling, extras: list[np.ndarray]
) -> tuple[list[np.ndarray], _Fit]:
    """The extra fields made orthogonal to all dx, and what fits a field by them and a dx.

    That takes the field and the last level's η, and gives the rows of the fit and those of x.
    """
    points = medium.points

    def nearest(field: np.ndarray, eta: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        weighted = weight(field)
        # An algebraic error adds to η in square, and the bounds hold whatever it is.
        accuracy = 1e-4 * eta or _RTOL * points.product(weighted, field) ** 0.5
        x = solver.solve(points.tested(solver.slopes, weighted), accuracy)
        return kind.from_kind(solver.slopes, x), x

    extras = [rows - nearest(points.field(kind, rows))[0] for rows in extras]
    weighted = [weight(points.field(kind, rows)) for rows in extras]
    gram = [[points.product(w, points.field(kind, rows)) for rows in extras] for w in weighted]

    def fit(field: np.ndarray, eta: float) -> tuple[np.ndarray, np.ndarray]:
        rows, x = nearest(field, eta)
        if extras:
            field = field - points.field(kind, rows)
            factors = np.linalg.solve(gram, [points.product(w, field) for w in weighted])
            rows = rows + np.tensordot(factors, extras, 1)
        return rows, x

    return extras, fit
