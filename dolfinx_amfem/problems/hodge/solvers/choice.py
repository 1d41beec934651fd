"""Which solvers the default tries, and for how long."""

from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import mean, total
from dolfinx_amfem.fem.forms import Spaces
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.hodge.calculus import Complex

# So many unknowns of degree 1 in 3D go straight to the direct solver: for one solve by "split", for
# any other iteration, and for eigenvalues or k = n. Higher degrees fill the factors less.
_SMALL_FOR_SPLIT, _SMALL, _SMALL_AT_MOST = 5_000, 30_000, 300_000
# A larger separator takes over 3 GB to factorise, so each solve may then take so many iterations.
_LARGE_SEPARATOR, _PATIENT = 6_000, 200


class Attempt(NamedTuple):
    """A method, and the iterations after which one of its solves gives way to the next method."""

    method: str
    limit: int | None = None


def methods_for(k: int) -> tuple[str, ...]:
    """The methods for k-forms: the direct one, and then the quickest iteration."""
    return ("direct", "split", "minres") if k == 1 else ("direct", "minres")


def default_attempts(
    mesh: OrderedMesh, spaces: Spaces, forms: Complex, solves: int
) -> list[Attempt]:
    """All methods in turn, for so many `solves` with `forms` in the `spaces` of `mesh`. Collective.

    How an iteration converges cannot be foreseen, but the cost of factorising can. So an iteration
    goes first if it is likely to win, and is stopped once it has cost as much as the factors.
    """
    attempts, k = [Attempt(method) for method in methods_for(forms.k)], forms.k
    elements = (forms.element(j) for j in range(max(k - 1, 0), k + 1))
    dofs = sum(spaces[element].dofmap.index_map.size_global for element in elements)
    small = _SMALL_AT_MOST if k == 3 else _SMALL_FOR_SPLIT if k == solves == 1 else _SMALL
    if forms.dim == 2 or dofs <= min(small * forms.degree**2, _SMALL_AT_MOST):
        return attempts

    # Nested dissection with separators of s unknowns takes time like s^(3/2) for each unknown, and
    # an iteration like r². In iterations, the factors cost 50 + s^(3/2) / (550 r²), and a solve
    # with them 8. These constants are fitted to cubes, plates, rods and graded meshes.
    separator = _cells_across(mesh) * forms.degree**2 * (1 if 0 < k < 3 else 1 / 4)
    limit = 8 + (50 + separator**1.5 / (550 * forms.degree**2)) / solves
    if separator > _LARGE_SEPARATOR:
        limit = max(limit, _PATIENT)
    # A solve takes about 10 iterations of "split" or 25 of MINRES, times the cells' mean stretch.
    stretches = mesh.geometry.stretch(np.ones((len(mesh.cells), 1)))[: mesh.num_owned]
    expected = (10 if k == 1 else 25) * np.exp(mean(mesh.comm, np.log(stretches)))
    is_promising = limit > 2 * expected
    return [Attempt(attempts[1].method, int(limit)), *attempts] if is_promising else attempts


def _cells_across(mesh: OrderedMesh) -> int:
    """The fewest cells that a plane x_i = const cuts near the middle of the mesh."""
    counts = []
    for x in mesh.geometry.corners(slice(mesh.num_owned)).T:
        is_above = x > mean(mesh.comm, x)
        counts.append((is_above.any(axis=0) & ~is_above.all(axis=0)).sum())
    return int(total(mesh.comm, counts).min())
