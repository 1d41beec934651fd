"""From a problem and a domain to a system and its load, by way of the terms."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import collective, total
from dolfinx_amfem.fem.data import pieces
from dolfinx_amfem.fem.pieces import cover
from dolfinx_amfem.fem.sampler import Memory, Sampler
from dolfinx_amfem.mesh.domain import Domain, state_of

from .axis import without_the_axis
from .elements import Elements
from .energy import find_doubts
from .floating import checked_balance, find_floating
from .load import Discrete, Fields, Load
from .system import System
from .terms.base import Term
from .terms.curved import CurvedBoundary
from .terms.dirichlet import Dirichlet


def terms_of(problem: Any) -> list[Term]:
    """A new term for each argument that names one in its metadata, unless it is absent."""
    kinds = [field.metadata["term"] for field in fields(problem) if "term" in field.metadata]
    terms = [kind(getattr(problem, kind.name)) for kind in kinds]
    return [term for term in terms if not (term.is_optional and term.is_absent())]


def discretise(
    problem: Any,
    domain: Domain,
    earlier: System | None = None,
    memory: Memory | None = None,
    more: Sequence[Term] = (),
) -> tuple[System, Load]:
    """Sample and check all data. Collective.

    Args:
        problem: A `MixedPoisson`.
        domain: The domain.
        earlier: The system of the level before, whose search this one carries on.
        memory: Without such a level, what is known of the search on this mesh.
        more: Terms in the cells, besides those of the problem.
    """
    state = state_of(domain)
    elements = Elements.of(problem, state)
    elements.check()
    memory = earlier.memory.moved(earlier.state, state) if earlier else memory
    terms = [*_placed_terms(problem, domain), *more]
    system = System(domain, elements, terms, problem.axisymmetric)
    sampler, load = system.sampler(memory), system.load()
    sampler.is_first = earlier is None
    system.memory, system.assumptions = sampler.memory, sampler.assumptions
    if sampler.pullback:
        system.assumptions.append(
            "The weights of the geometry are sampled at points: the error of their integrals is "
            "measured there, not proven."
        )
    system.polygons = earlier.polygons if earlier else None
    for term in system.terms:
        term.sample(sampler, system, load)
    _count_from_datum(system, load)
    system.floating = find_floating(system)
    if system.floating is not None:
        rows = [
            np.zeros((len(state.mesh.cells), e.dim)) for e in (elements.flux, elements.potential)
        ]
        at_rest = Fields(Discrete(load, rows[0], rows[1], np.zeros(len(system.slots))))
        load = checked_balance(system, load, find_doubts(system, at_rest, {}).inflow)
    return system, load


def fingerprint(problem: Any, domain: Domain) -> dict[str, Any]:
    """What a checkpoint knows a problem by: the element, and each term's entries. Collective."""
    sampler, entries = Sampler(domain, 0), {"element": f"{problem.family}{problem.degree}"}
    for term in _placed_terms(problem, domain):
        entries |= term.fingerprint(sampler)
    return entries | ({"axisymmetric": "True"} if problem.axisymmetric else {})


def _placed_terms(problem: Any, domain: Domain) -> list[Term]:
    """The terms, each with its share of the boundary. Together they cover it once."""
    state, terms = state_of(domain), terms_of(problem)
    mesh, tags, claims = state.mesh, state.facet_tags, [term.claims() for term in terms]
    if not any(claims) and problem.dirichlet is None and problem.neumann is None:
        claims = [pieces(term.name, 0.0) if isinstance(term, Dirichlet) else [] for term in terms]
    given = [piece for claim in claims for piece in claim]
    covered, left = cover(given, domain, "facet", mesh.geometry.boundary)
    if problem.axisymmetric:
        covered, left = without_the_axis(state, given, covered, left)
    with collective(mesh.comm):
        if len(left):
            raise ValueError(
                f"The boundary with {tags.describe_label(tags.labels.ravel()[left[0]])}, as at "
                f"{mesh.geometry.near_facet(left[0])}, is not covered by a condition. Add it to a "
                "dict, or pass neumann=0.0 for no flow through the rest."
            )
    for term, claim in zip(terms, claims, strict=True):
        term.covered, covered = covered[: len(claim)], covered[len(claim) :]
    return [*terms, CurvedBoundary(None)] if state.projections else terms


def _count_from_datum(system: System, load: Load) -> None:
    """Count potentials from the given one that is nearest to zero, or else from a typical one."""
    comm, is_given = system.mesh.comm, system.is_given
    given = load.potentials.at(is_given)
    ends = [given.min(initial=np.inf), -given.max(initial=-np.inf)]
    low, high = total(comm, ends, MPI.MIN) * [1, -1]
    load.datum = (
        float(np.clip(0, low, high)) if low <= high else _potential_of_balance(system, load)
    )
    if load.datum == 0:
        return
    raised = load.raised(-load.datum * (system.parts < 0) * (is_given | system.is_open))
    load.potentials, load.nodes = raised.potentials, raised.nodes
    if high - low <= 4 * np.spacing(abs(load.datum)):  # differences of a few roundings are none
        load.potentials = load.potentials.flattened(np.flatnonzero(is_given), np.zeros(1))
        if load.nodes is not None:
            load.nodes[is_given] *= 0
    for term in system.terms:
        term.count_from(load)


def _potential_of_balance(system: System, load: Load) -> float:
    """The constant potential at which the anchors would take all that comes in."""
    gains = system.transfers.means * load.potentials.means * system.owned_areas
    sums = [system.inflows(load).sum() + gains.sum(), system.anchors[: system.mesh.num_owned].sum()]
    gain, loss = total(system.mesh.comm, sums)
    return float(gain / loss) if loss > 0 else 0.0
