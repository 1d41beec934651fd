"""Refine a domain by one of the rules."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.mesh.checks import at_precision_limit
from dolfinx_amfem.mesh.domain import Domain, as_domain, domain_of, state_of
from dolfinx_amfem.mesh.state import State

from .inherit import inherit
from .labelling import first_labels
from .needles import with_needles
from .nvb import bisect
from .plaza import split_edges
from .subdivision import Subdivision
from .with_dolfinx import refine_with_dolfinx


class Rule(NamedTuple):
    """A way to refine.

    Attributes:
        method: As for `refine`.
        bisections: How often "nvb" bisects a marked cell; one number, or one for each owned cell.
        metric: With it "plaza" splits only the edges that are long in this metric; see plaza.py.
        indicators: With a metric, these squared indicators of the owned cells choose among them.
        keeps_shapes: Whether "plaza" splits further edges, so that the cells keep their shapes.
        dives: For each corner of each owned cell, how often "nvb" bisects towards it.
        takes_needles: Whether "plaza" with a metric refines the needles beside a marked cell too.
    """

    method: str
    bisections: int | np.ndarray = 2
    metric: np.ndarray | None = None
    indicators: np.ndarray | None = None
    keeps_shapes: bool = True
    dives: np.ndarray | None = None
    takes_needles: bool = False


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
        method: "dolfinx" has `dolfinx.mesh.refine` split all edges of these cells. "plaza" is a
            quicker implementation of the same rule, and "nvb" is newest vertex bisection.
        bisections: How often "nvb" bisects each of these cells; by default twice.

    Returns:
        The refined domain with the tags carried over. Children stay on their parent's rank.
    """
    rule = checked_rule(method, bisections)
    state = state_of(as_domain(domain))
    mesh = state.mesh
    marked = owned_cells(state, cells)
    if at_precision_limit(mesh, marked):
        raise ValueError(
            "Cells to be refined have reached the limit of floating point. Stop refining there, "
            "or shift the mesh so that this place is the origin."
        )
    return domain_of(inherit(state, subdivide(state, marked, rule)))


def subdivide(state: State, marked: np.ndarray, rule: Rule) -> Subdivision:
    """The children, not yet a mesh, if `rule` refines the cells `marked` of `state`. Collective."""
    # DOLFINx would put the midpoints of a glued mesh in the wrong places. Its rule is plaza's.
    if rule.method == "plaza" or (rule.method == "dolfinx" and state.mesh.periods):
        if rule.takes_needles and rule.metric is not None:
            marked = with_needles(state.mesh, marked, rule.metric)
        return split_edges(
            state.mesh, marked, rule.metric, rule.indicators, keeps_shapes=rule.keeps_shapes
        )
    if rule.method == "dolfinx":
        return refine_with_dolfinx(state, marked)
    times = np.broadcast_to(rule.bisections, state.mesh.num_owned)[marked]
    dives = None if rule.dives is None else rule.dives[marked]
    return bisect(state.mesh, state.bisection or first_labels(state.mesh), marked, times, dives)


def checked_rule(method: str, bisections: int | None) -> Rule:
    """Refuse an unknown method, or a number of bisections that does not go with it."""
    if bisections is not None:
        if method != "nvb":
            raise ValueError("bisections applies to newest vertex bisection. Choose 'nvb' with it.")
        if not (isinstance(bisections, Integral) and 1 <= bisections <= 12):
            raise ValueError(f"bisections must be a whole number from 1 to 12, not {bisections!r}.")
    if method not in ("dolfinx", "plaza", "nvb"):
        raise ValueError(f"Unknown refinement method {method!r}. Use 'dolfinx', 'plaza' or 'nvb'.")
    return Rule(method) if bisections is None else Rule(method, int(bisections))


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
