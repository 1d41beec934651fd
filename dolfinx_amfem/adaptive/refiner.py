"""The loop's next mesh: refined within the limit of unknowns, and balanced."""

from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.selection import largest_few
from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.domain import Domain, domain_of, state_of
from dolfinx_amfem.mesh.refinement.balance import is_unbalanced, rebalance
from dolfinx_amfem.mesh.refinement.inherit import inherit
from dolfinx_amfem.mesh.refinement.refine import Rule, subdivide
from dolfinx_amfem.mesh.refinement.subdivision import Subdivision
from dolfinx_amfem.mesh.state import State

from .dives import dive_in_passes
from .planner import Plan
from .protocols import AnyEstimate, AnySolution
from .settings import Settings

# A mesh of over _TOO_MANY × max_dofs is cut back to about _AIM × max_dofs. Unknowns are estimated
# from the count of cells, so _TOO_MANY stays below the factor 1.25 that `adapt` promises.
_TOO_MANY, _AIM = 1.18, 1.08
# With so many cells to a rank, a mesh shows where the later cells will be, and is still cheap to
# move. It is then partitioned anew even if it is balanced.
_TELLING = 8_000


class _Trial(NamedTuple):
    marked: int
    cells: int
    children: Subdivision | None


def refine_level(
    solution: AnySolution, estimate: AnyEstimate, plan: Plan, settings: Settings
) -> tuple[Domain, int, float | None]:
    """Refine the mesh of `solution` by `plan`, within the limits of `settings`. Collective.

    Returns the domain, the number of marked cells that it refines (the worst by `estimate`), and
    the algebraic error that the next solve may keep.
    """
    state, rule = state_of(solution.domain), plan.rule
    before = state.mesh.cell_map.size_global
    limit = (settings.max_dofs or np.inf) * before / solution.dofs
    trial = _try(state, plan.marked, rule)
    if trial.cells > _TOO_MANY * limit:
        indicators = owned_values(estimate.eta_squared)[plan.marked]
        trial = _cut_back(state, plan.marked, indicators, rule, trial, limit)
    assert trial.children is not None
    state = inherit(state, trial.children)
    if plan.dives and rule.metric is not None:
        state = dive_in_passes(state, rule.metric[trial.children.parents], plan.dives, limit)
    domain = domain_of(state)
    cells, telling = state.mesh.cell_map.size_global, _TELLING * state.mesh.comm.size
    is_telling = settings.economical and before < telling <= cells
    if settings.imbalance and (is_telling or is_unbalanced(domain, settings.imbalance)):
        domain = rebalance(domain)
    return domain, trial.marked, plan.accuracy if cells < limit else None


def _try(state: State, marked: np.ndarray, rule: Rule) -> _Trial:
    children, comm = subdivide(state, marked, rule), state.mesh.comm
    return _Trial(comm.allreduce(len(marked)), comm.allreduce(len(children.cells)), children)


def _cut_back(
    state: State, marked: np.ndarray, indicators: np.ndarray, rule: Rule, high: _Trial, limit: float
) -> _Trial:
    """Regula falsi for how many cells to refine, those with the largest indicators first."""
    low = _Trial(0, state.mesh.cell_map.size_global, None)
    while (gap := high.marked - low.marked) > 1:
        share = np.clip((_AIM * limit - low.cells) / (high.cells - low.cells), 0.02, 0.9)
        chosen = largest_few(state.mesh.comm, indicators, low.marked + max(int(share * gap), 1))
        trial = _try(state, marked[chosen], rule)
        if trial.cells > _TOO_MANY * limit:
            high = trial
        elif trial.cells < limit:
            low = trial
        else:
            return trial
    return low if low.marked else high
