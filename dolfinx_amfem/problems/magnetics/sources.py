"""The source field T of a current: curl T = J, with the walls' H × n.

If J is a polynomial in each cell, T is exact. Otherwise a remainder δ = J − curl T is left, and the
true H differs from that of curl T by a field whose μ-norm is at most the *oscillation*. To see how
much, test δ with the potential w of that field, for which ‖curl w‖ ≤ √μ ‖curl w‖_ν.

- In 2D δ has mean zero in each cell, and |curl w| = |grad w|. Poincaré's inequality gives
  ‖√μ h δ‖ / π, for the diameters h.
- In 3D, on a convex domain with w × n = 0 and div w = 0, ‖grad w‖ ≤ ‖curl w‖ and
  ‖w‖ ≤ D ‖curl w‖ / π for its diameter D. With the cell means m of δ that gives
  √(max μ) (‖h δ‖ + D ‖m‖) / π. On other domains this is only an estimate.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.core.parallel import collective, largest
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.hodge.kinds import broken, field_forms, flux_forms, kind_of, resampled

from .currents import Current
from .medium import Medium
from .points import Group, Points
from .potentials import Potentials
from .walls import Paths, Walls

_EXACT = 1e-9  # a remainder of this share of the current is rounding
_LEAK = 30  # a solenoidal J leaves no remainder of so many times its distance from polynomials


class Remainder(NamedTuple):
    """What δ does. The arrays have an entry for each owned cell, and their norms are the bounds.

    Attributes:
        oscillation: The bound above.
        unseen: The same for what the samples of J miss, of which `tested` knows nothing.
        tested: The rows of (δ, v), for the functions v of A.
    """

    oscillation: np.ndarray
    unseen: np.ndarray
    tested: np.ndarray


class SourceField(NamedTuple):
    """T less the uniform H₀.

    Attributes:
        rows: Its rows, in the element of H.
        remainder: None if δ is only rounding.
        noise: The oscillation of such a δ.
    """

    rows: np.ndarray
    remainder: Remainder | None = None
    noise: float = 0.0


def source_field(
    current: Current, degree: int, walls: Walls, paths: Paths, medium: Medium, is_lifted: bool
) -> SourceField:
    """T for a current. It raises if the current leaks. Collective.

    Args:
        current: J.
        degree: That of A, and of the polynomials of `current`.
        walls: The walls.
        paths: Those along which T has no mmf.
        medium: The medium.
        is_lifted: Whether T has the walls' H × n. Otherwise T × n = 0.
    """
    state, mesh, dim = walls.state, walls.state.mesh, walls.state.mesh.dim
    target, owned = kind_of(field_forms(dim, degree + 1), 1), np.arange(mesh.num_owned)
    points = Points(mesh, [Group(owned, quadrature(dim, 2 * degree), False)])
    J = points.joined(lambda g: resampled(current.rows, broken(dim, degree), g.rule.points))
    roots = np.sqrt(mesh.geometry.volumes[owned])
    rough, size = norm_of(mesh, roots * current.oscillation), points.product(J, J) ** 0.5
    if not (size or rough or is_lifted):
        return SourceField(np.zeros((len(owned), target.element.dim)))

    forms = field_forms(dim, 1 + _lowest_degree(mesh, current.rows, degree))
    with Potentials(state, forms, 1, walls.of_h, None, Choices(None, {}, "")) as solver:
        rows = (
            walls.lifting(solver.space)
            if is_lifted
            else np.zeros((len(owned), forms.element(1).dim))
        )
        left = J - points.field(solver.slopes, rows)
        size += is_lifted * points.product(left, left) ** 0.5
        accuracy = max(1e-12 * size, 1e-4 * rough)
        rows = rows + solver.solve(points.tested(solver.slopes, left), accuracy)
        left = J - points.field(solver.slopes, rows)
    kind = kind_of(forms, 1)
    rows, rests = target.from_kind(kind, paths.without_mmf(kind, rows)), points.products(left, left)
    if (rest := norm_of(mesh, rests**0.5)) > _LEAK * rough + 1e-6 * size:
        _refuse_leak(mesh, rests / roots**2, rest / size)

    weights = points.groups[0].rule.weights
    means = np.linalg.norm(weights @ left.reshape(len(owned), len(weights), J.shape[1]), axis=1)
    mu, (low, high) = largest(mesh.comm, medium.largest), mesh.geometry.box(mesh.comm)
    reach = np.sqrt(mu) * np.linalg.norm(high - low) / np.pi
    local = np.sqrt(medium.largest if dim == 2 else mu) * mesh.geometry.diameters[owned] / np.pi
    oscillation = local * (rests**0.5 + roots * current.oscillation)
    oscillation = stacked(mesh, oscillation, reach * roots * means)
    if rest + rough <= _EXACT * size:
        return SourceField(rows, noise=norm_of(mesh, oscillation))
    # J − J_h is orthogonal to the functions of A, which have the degree of J_h.
    tested = points.tested(kind_of(flux_forms(dim, degree), dim - 2), left)
    return SourceField(rows, Remainder(oscillation, reach * roots * current.missed, tested))


def norm_of(mesh: OrderedMesh, sizes: np.ndarray) -> float:
    """The root of the sum of the squares of `sizes`, on all ranks of `mesh`."""
    return mesh.comm.allreduce(float(sizes @ sizes)) ** 0.5


def stacked(mesh: OrderedMesh, *parts: np.ndarray) -> np.ndarray:
    """Sizes by owned cell of `mesh`, whose norm is the sum of the norms of the `parts`."""
    norms = [norm_of(mesh, part) for part in parts]
    return np.sqrt(sum(norms) * sum(p**2 / (n or 1) for p, n in zip(parts, norms, strict=True)))


def is_convex(walls: Walls) -> bool:
    """Whether the domain has straight cells that fill their convex hull. Collective."""
    from scipy.spatial import ConvexHull

    mesh, (low, high) = walls.state.mesh, walls.state.mesh.geometry.box(walls.state.mesh.comm)
    slots = np.append(walls.of_h.essential, walls.of_h.natural)
    x = np.unique((mesh.geometry.facet_corners(slots).reshape(-1, 3) - low) / (high - low), axis=0)
    hull = ConvexHull(np.concatenate(mesh.comm.allgather(x))).volume * np.prod(high - low)
    volume = mesh.comm.allreduce(mesh.geometry.volumes[: mesh.num_owned].sum())
    return not walls.state.bend and bool(volume > (1 - 1e-10) * hull)


def _lowest_degree(mesh: OrderedMesh, rows: np.ndarray, degree: int) -> int:
    """That of broken polynomials of at most this degree. T is the cheaper for it."""
    given, size = broken(mesh.dim, degree), largest(mesh.comm, rows)
    for lower in (broken(mesh.dim, d) for d in range(degree)):
        fitted = resampled(resampled(rows, given, lower.nodes), lower, given.nodes)
        if largest(mesh.comm, fitted - rows) <= 1e-11 * size:
            return lower.element.degree
    return degree


def _refuse_leak(mesh: OrderedMesh, densities: np.ndarray, share: float) -> None:
    if mesh.dim == 2:
        raise ValueError(
            "The currents do not match ∮ H·dl around a part of the domain that has tangential_h on "
            "all its boundary. Add the return current, or leave a wall without tangential_h."
        )
    worst = largest(mesh.comm, densities)
    with collective(mesh.comm):
        if (cells := np.flatnonzero(densities == worst)).size:
            raise ValueError(
                f"The current leaks, by {share:.1e} of its norm, and most in the cell at "
                f"{mesh.geometry.near_cell(cells[0])}. It must be free of divergence, and cross no "
                "wall that has tangential_h. A Coil finds such a current."
            )
