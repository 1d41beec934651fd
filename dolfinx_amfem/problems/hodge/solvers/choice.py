"""Which solvers the default tries, and for how long."""

from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import mean, total
from dolfinx_amfem.fem.forms import Spaces
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.hodge.calculus import Complex
from dolfinx_amfem.problems.hodge.system import heights

# So many unknowns of degree 1 in 3D go straight to the direct solver: for one solve by "split", for
# any other iteration, and for eigenvalues or k = n. Higher degrees fill the factors less.
_SMALL_FOR_SPLIT, _SMALL, _SMALL_AT_MOST = 5_000, 30_000, 300_000
_MOST_BYTES = 3e9  # beyond these in the factors, each solve may take at least ...
_PATIENT = 200  # ... so many iterations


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
    """All methods in the order to try them. Collective.

    How an iteration converges cannot be foreseen, but the cost of factorising can. So an iteration
    goes first if it is likely to win, and is stopped once it has cost as much as the factors.

    Args:
        mesh: The mesh.
        spaces: Its spaces.
        forms: The elements.
        solves: About how many loads there will be.
    """
    attempts, k = [Attempt(method) for method in methods_for(forms.k)], forms.k
    elements = (forms.element(j) for j in range(max(k - 1, 0), k + 1))
    dofs = sum(spaces[element].dofmap.index_map.size_global for element in elements)
    small = _SMALL_AT_MOST if k == 3 else _SMALL_FOR_SPLIT if k == solves == 1 else _SMALL
    if forms.dim == 2 or dofs <= min(small * forms.degree**2, _SMALL_AT_MOST):
        return attempts

    # Nested dissection with separators of s unknowns takes, for each unknown, memory like s^(1/2)
    # and time like s^(3/2). An iteration takes time like r². The constants are fitted to cubes,
    # plates, rods and graded meshes. A solve with the factors costs about 8 iterations.
    separator = _cells_across(mesh) * forms.degree**2 * (1 if 0 < k < 3 else 1 / 4)
    limit = 8 + (50 + separator**1.5 / (550 * forms.degree**2)) / solves
    if 130 * dofs * separator**0.5 > _MOST_BYTES:
        limit = max(limit, _PATIENT)
    # A solve takes about 2 times the mean of diameter / height by "split", and 5 times by MINRES.
    stretches = (mesh.geometry.diameters / heights(mesh))[: mesh.num_owned]
    expected = (2 if k == 1 else 5) * np.exp(mean(mesh.comm, np.log(stretches)))
    return (
        [Attempt(attempts[1].method, int(limit)), *attempts] if limit > 2 * expected else attempts
    )


def _cells_across(mesh: OrderedMesh) -> int:
    """The fewest cells that a plane x_i = const cuts near the middle of the mesh."""
    counts = []
    for x in mesh.geometry.corners(slice(mesh.num_owned)).T:
        is_above = x > mean(mesh.comm, x)
        counts.append((is_above.any(axis=0) & ~is_above.all(axis=0)).sum())
    return int(total(mesh.comm, counts).min())
