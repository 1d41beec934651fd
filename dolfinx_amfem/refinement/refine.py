"""Refine a domain by either rule."""

from numbers import Integral

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .._mesh.checks import at_precision_limit
from .._mesh.state import State
from .._parallel import Lookup, collective
from ..domain import Domain, as_domain
from .inherit import inherit
from .labelling import first_labels
from .nvb import bisect
from .plaza import split_edges


def refine(
    domain: Domain | Mesh,
    cells: npt.ArrayLike | None = None,
    *,
    method: str = "plaza",
    bisections: int | None = None,
) -> Domain:
    """Refine some cells, and as many others as keeps the mesh conforming.

    Args:
        domain: The domain to refine.
        cells: The local indices of the cells to refine; None refines all.
        method: "plaza" splits all edges of these cells; "nvb" is newest vertex bisection.
        bisections: How often "nvb" bisects each of these cells; by default twice.

    Returns:
        The refined domain with the tags carried over. Children stay on their parent's rank.
    """
    check_method(method, bisections)
    state = as_domain(domain)._state
    mesh = state.mesh
    marked = owned_cells(state, cells)
    if at_precision_limit(mesh, marked):
        raise ValueError(
            "Cells to be refined have reached the limit of floating point. Stop refining there, "
            "or shift the mesh so that this place is the origin."
        )
    if method == "plaza":
        return Domain._of(inherit(state, split_edges(mesh, marked)))
    labels = state.bisection or first_labels(mesh)
    return Domain._of(inherit(state, bisect(mesh, labels, marked, int(bisections or 2))))


def check_method(method: str, bisections: int | None) -> None:
    """Refuse an unknown rule, or a number of bisections that does not go with it."""
    if method not in ("plaza", "nvb"):
        raise ValueError(f"Unknown refinement method {method!r}. Use 'plaza' or 'nvb'.")
    if bisections is not None:
        if method != "nvb":
            raise ValueError("bisections applies to newest vertex bisection. Choose 'nvb' with it.")
        if not (isinstance(bisections, Integral) and 1 <= bisections <= 12):
            raise ValueError(f"bisections must be a whole number from 1 to 12, not {bisections!r}.")


def owned_cells(state: State, cells: npt.ArrayLike | None) -> np.ndarray:
    """Check the indices, and pass those of ghosts on to their owners."""
    mesh = state.mesh
    cell_map = (state.host or mesh).mesh.topology.index_map(mesh.dim)
    size = mesh.num_owned + cell_map.num_ghosts
    with collective(mesh.comm):
        indices = np.arange(mesh.num_owned) if cells is None else np.asarray(cells).ravel()
        if len(indices) and indices.dtype.kind not in "iu":
            raise TypeError(
                "cells must be integer indices. For a mask, pass numpy.flatnonzero(it)."
            )
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise ValueError(
                f"cells must be local indices: from 0 to {size - 1} on rank {mesh.comm.rank}."
            )
    is_marked = np.zeros(size, bool)
    is_marked[indices.astype(np.intp)] = True
    ghosts = cell_map.ghosts[is_marked[mesh.num_owned :]]
    Lookup(mesh.comm, mesh.num_owned, ghosts).put(np.ones(len(ghosts), bool), is_marked)
    return np.flatnonzero(is_marked[: mesh.num_owned])
