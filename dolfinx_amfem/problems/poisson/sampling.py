"""Evaluate and check all data of a problem on one mesh."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.matrices import invert, largest_eigenvalue_bounds
from dolfinx_amfem.core.parallel import anywhere, collective, total
from dolfinx_amfem.fem.data import is_cellwise_constant
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.refinement.curved import distances_to_curves

from .boundary import conditions, find_jump_within_facets
from .problem import Elements, MixedPoisson
from .sampler import Findings, Sampler
from .samples import OnFacets, Samples, Unseen
from .wells import sample_wells

# Where h vanishes on a part of a facet, it is taken as this share of its largest value there.
_LEAST_TRANSFER = 1e-9


def sample_problem(
    problem: MixedPoisson, domain: Domain, spacings: Mapping[str, np.ndarray]
) -> Samples:
    """The data, with `spacings` from the level before, if any. Collective."""
    state, mesh = state_of(domain), state_of(domain).mesh
    elements = Elements(problem.family, problem.degree, mesh.dim)
    sampler, on = Sampler(domain, elements.data_degree, spacings), conditions(problem, domain)
    K = sampler.in_cells("permeability", problem.permeability)
    terms = problem._terms()
    reaction = body_force = None
    if "reaction" in terms:
        reaction = sampler.in_cells("reaction", problem.reaction)[..., 0]
        _refuse_negative(mesh, "reaction", reaction, mesh.cells)
    if "body_force" in terms:
        body_force = sampler.in_cells("body_force", problem.body_force)
    unknown = [(label, 0.0, slots) for label, _, slots in on.total_flow]
    sizes = [len(piece[2]) for piece in on.dirichlet + unknown]
    robin, outside, sealed = _robin(mesh, sampler, on.robin)
    samples = Samples(
        elements,
        **_permeabilities(K, mesh),
        source=sampler.in_cells("source", problem.source)[..., 0],
        dirichlet=sampler.on_facets("dirichlet", on.dirichlet + unknown),
        neumann=sampler.on_facets("neumann", [*on.neumann, ("robin", 0.0, sealed)]),
        robin=robin,
        outside=outside,
        reaction=reaction,
        body_force=body_force,
        total_flows=np.array([float(Q) for _, Q, _ in on.total_flow]),
        parts=np.repeat(np.arange(-len(on.dirichlet), len(unknown)).clip(-1), sizes),
        terms=terms,
        spacings=sampler.spacings,
    )
    if not is_cellwise_constant(problem.dirichlet):
        nodes = sampler.on_facets(
            "dirichlet", on.dirichlet + unknown, elements.boundary_nodes, strict=False
        )
        samples = replace(samples, dirichlet_nodes=nodes.values)
    samples = _with_findings(mesh, samples, K, sampler.findings)
    samples = replace(samples, jump=find_jump_within_facets(domain, on.dirichlet, samples))
    unseen = dict(samples.unseen)
    if problem.point_sources:
        values, unseen["point_sources"] = sample_wells(problem.point_sources, mesh, elements)
        source = samples.source + np.zeros(values.shape[1])
        np.add.at(source, unseen["point_sources"].entities, values)
        samples = replace(samples, source=source)
    if state.projections:
        slots, distances = distances_to_curves(state, *samples.facet_rule)
        unseen["curved"] = Unseen(slots, distances, distances)
    return _from_level(mesh, replace(samples, unseen=unseen))


def _robin(
    mesh: OrderedMesh, sampler: Sampler, covered: list[Piece]
) -> tuple[OnFacets, OnFacets, np.ndarray]:
    """The values of h and of u_out, and the slots where h vanishes, which have no flow."""
    (slots, h), (_, outside) = (
        sampler.on_facets(
            name, [(f"{label}[{i}]", pair[i], slots) for label, pair, slots in covered]
        )
        for i, name in enumerate(("robin", "outside"))
    )
    if covered:
        _refuse_negative(mesh, "The h of robin", h, mesh.facet_vertices(slots))
    peaks = h.max(axis=1, keepdims=True)
    is_open = peaks[:, 0] > 0
    h = np.maximum(h, _LEAST_TRANSFER * peaks)
    return (
        OnFacets(slots[is_open], h[is_open]),
        OnFacets(slots[is_open], outside[is_open]),
        slots[~is_open],
    )


def _refuse_negative(
    mesh: OrderedMesh, name: str, values: np.ndarray, vertices: np.ndarray
) -> None:
    with collective(mesh.comm):
        if (values < 0).any():
            where = mesh.near(vertices[np.argwhere(values < 0)[0, 0]])
            raise ValueError(f"{name} is negative at {where}. Give values from zero up.")


def _permeabilities(K: np.ndarray, mesh: OrderedMesh) -> dict[str, Any]:
    """The attributes of `Samples` that come from K."""
    resistance, sizes = _checked_inverse(K, mesh, np.arange(len(K)))
    varies = K.shape[1] > 1
    average = K.mean(axis=1) if varies else K[:, 0]
    return {
        "resistance": resistance,
        "permeability": average,
        "k_mean": invert(average)[1] if varies else sizes[:, 0],
        "k_min": 1 / largest_eigenvalue_bounds(resistance).max(axis=1),
        "k_max": largest_eigenvalue_bounds(K).max(axis=1),
    }


def _checked_inverse(
    K: np.ndarray, mesh: OrderedMesh, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    resistance, sizes = invert(K)
    with collective(mesh.comm):
        if (sizes <= 0).any():
            where = mesh.near(mesh.cells[cells[np.argwhere(sizes <= 0)[0, 0]]])
            raise ValueError(
                f"permeability is not positive definite in the cell at {where}. Give a positive "
                "number or a symmetric matrix with positive eigenvalues."
            )
    return resistance, sizes


def _with_findings(
    mesh: OrderedMesh, samples: Samples, K: np.ndarray, findings: Mapping[str, Findings]
) -> Samples:
    """Of a load the search gives better values. Of a coefficient it gives the range."""
    unseen, ceiling = {}, None
    for name, found in findings.items():
        if not anywhere(mesh.comm, len(found.entities)):
            continue
        if name == "permeability":
            ceiling, spread = _range_of_permeability(mesh, K[found.entities], found)
            unseen[name] = Unseen(found.entities, spread, spread)
        elif name in ("source", "neumann", "outside"):
            unseen[name] = Unseen(found.entities, found.rest, found.doubt)
        else:
            spread = np.linalg.norm(
                np.nan_to_num(found.extremes[:, 1] - found.extremes[:, 0]), axis=1
            )
            # Of Dirichlet data only what no polynomial holds: the bound lifts the rest.
            spread = np.minimum(spread, 8 * found.rest) if name == "dirichlet" else spread
            unseen[name] = Unseen(found.entities, spread, spread)
    return replace(samples, unseen=unseen, k_ceiling=ceiling)


def _range_of_permeability(
    mesh: OrderedMesh, K: np.ndarray, found: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """An upper bound in each cell, and by what factor less one K may fall short of it."""
    extremes = np.where(np.isfinite(found.extremes), found.extremes, K[:, :1])
    K = np.concatenate([K, extremes], axis=1)
    resistance, average = (
        _checked_inverse(K, mesh, found.entities)[0],
        K.mean(axis=1, keepdims=True),
    )

    def largest_ratio(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Wolkowicz and Styan's bound of the eigenvalues of AB, exact if they are all equal."""
        dim = round(K.shape[2] ** 0.5)
        product = A.reshape(*A.shape[:2], dim, dim) @ B.reshape(*B.shape[:2], dim, dim)
        centre = np.einsum("cqii->cq", product) / dim
        variance = np.einsum("cqij,cqji->cq", product, product) / dim - centre**2
        return (centre + np.sqrt((dim - 1) * variance.clip(0))).max(axis=1)

    above, below = largest_ratio(invert(average)[0], K), largest_ratio(resistance, average)
    return above[:, None] * average[:, 0], (above * below - 1).clip(0)


def _from_level(mesh: OrderedMesh, samples: Samples) -> Samples:
    """Count potentials from the prescribed one nearest to zero, or else from a typical one."""
    is_given = (samples.parts < 0)[:, None]
    given = samples.dirichlet.values[is_given[:, 0]]
    low, high = total(
        mesh.comm, [given.min(initial=np.inf), -given.max(initial=-np.inf)], MPI.MIN
    ) * [1, -1]
    level = float(np.clip(0, low, high)) if low <= high else _level_of_balance(mesh, samples)
    if level == 0:
        return samples
    # Differences of a few roundings are none.
    scale = is_given * (high - low > 4 * np.spacing(abs(level)))
    nodes, source = samples.dirichlet_nodes, samples.source
    return replace(
        samples,
        level=level,
        source=source if samples.reaction is None else source - level * samples.reaction,
        dirichlet=OnFacets(samples.dirichlet.slots, scale * (samples.dirichlet.values - level)),
        dirichlet_nodes=None if nodes is None else scale * (nodes - level),
        outside=OnFacets(samples.outside.slots, samples.outside.values - level),
    )


def _level_of_balance(mesh: OrderedMesh, samples: Samples) -> float:
    """The constant potential at which reaction and Robin facets would take all that comes in."""
    if not samples.terms & {"reaction", "robin"}:
        return 0.0
    (slots, h), outside = samples.robin, samples.outside.values
    gains = [
        samples.in_cells(mesh, samples.source).sum(),
        -samples.on_facets(mesh, samples.neumann).sum(),
        samples.on_facets(mesh, OnFacets(slots, h * outside)).sum(),
    ]
    losses = samples.on_facets(mesh, samples.robin).sum()
    losses += 0 if samples.reaction is None else samples.in_cells(mesh, samples.reaction).sum()
    gain, loss = total(mesh.comm, [sum(gains), losses])
    return float((gain - samples.total_flows.sum()) / loss) if loss > 0 else 0.0
