"""Coarsening undoes refinement."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_amfem as amfem
from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.parallel import mix, total
from dolfinx_amfem.io.fingerprint import cell_keys, domain_fingerprint
from dolfinx_amfem.mesh.checks import check_cells
from dolfinx_amfem.mesh.domain import domain_of, state_of
from dolfinx_amfem.mesh.refinement.coarsen import as_first, coarsen
from dolfinx_amfem.mesh.refinement.inherit import inherit
from dolfinx_amfem.mesh.refinement.plaza import split_edges

COMM = MPI.COMM_WORLD


def first_state(kind):
    if kind == "equilateral":  # one cell, so that ranks are empty, which Plaza would quarter
        domain = amfem.Domain.from_arrays([[0, 0], [1, 0], [0.5, 0.75**0.5]], [[0, 1, 2]])
        domain = domain.tag_boundary(base=lambda x: x[1] == 0)
    else:
        domain = amfem.Domain.from_grid(*[[0, 0.4, 1], [0, 0.5], [0, 0.6]][:kind])
        domain = domain.tag_cells(left=lambda x: x[0] < 0.4)
        domain = domain.tag_facets(between=lambda x: np.isclose(x[0], 0.4))
    return as_first(state_of(domain))


def lots(state, seed):
    """A number below 100 for each owned cell, whatever the partition."""
    keys = cell_keys(state.mesh)
    return (mix(np.column_stack([keys, np.full_like(keys, seed)])) % np.uint64(100)).astype(int)


def refined(state, seed):
    marked = np.flatnonzero(lots(state, seed) < (100 if seed == 0 else 20))
    metric = np.ones((len(state.mesh.cells), 1)) if seed % 2 else None
    return inherit(state, split_edges(state.mesh, marked, metric, only_halves=True))


def measures(state):
    """The volume of each cell label, the area of each facet label, and that of the boundary."""
    geometry, owned = state.mesh.geometry, state.mesh.num_owned
    labels = state.facet_tags.labels[:owned].ravel()
    areas = geometry.areas(np.arange(len(labels)))
    volumes = np.bincount(state.cell_tags.labels[:owned], geometry.volumes[:owned], 2)
    outside = areas @ geometry.is_boundary()[:owned].ravel()
    return total(COMM, [*volumes, *np.bincount(labels, areas, 9)[1:], outside])


@pytest.mark.parametrize("kind", ["equilateral", 2, 3])
def test_any_mixture_of_refining_and_coarsening_leads_back_to_the_first_mesh(kind):
    first = state = first_state(kind)
    for seed in range(0, 4 if kind == 3 else 6, 2):
        fine = refined(refined(state, seed), seed + 1)
        merges = np.where(lots(fine, 99) < 5, 0, 1 + seed)
        state, holders = coarsen(first, fine, merges)
        check_cells(state.mesh)
        assert np.allclose(measures(state), measures(first))
        old, new, owned = fine.mesh.geometry, state.mesh.geometry, slice(fine.mesh.num_owned)
        lookup = Lookup(COMM, state.mesh.num_owned, holders)
        assert (lookup(new.volumes) <= 1.0001 * 2.0**merges * old.volumes[owned]).all()
        corners = lookup(new.corners())[..., : new.dim]
        offsets = old.corners(owned)[..., : new.dim] - corners[:, :1]
        weights = offsets @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
        assert (weights > -1e-12).all() and (weights.sum(axis=2) < 1 + 1e-12).all()
    assert state.mesh.cell_map.size_global > 4 * first.mesh.cell_map.size_global
    state, _ = coarsen(first, state, np.full(state.mesh.num_owned, 99))
    assert domain_fingerprint(domain_of(state)) == domain_fingerprint(domain_of(first))
    assert coarsen(first, state, np.full(state.mesh.num_owned, 99)) is None


def test_the_result_is_balanced_and_a_small_gain_makes_no_mesh():
    first = state = first_state(2)
    for _ in range(4):
        state = refined(state, 0)
    merges = 9 * (state.mesh.geometry.midpoints(slice(state.mesh.num_owned))[:, 0] > 0.3)
    assert coarsen(first, state, merges, least_gain=0.9) is None
    counts = COMM.allgather(coarsen(first, state, merges, least_gain=0.3)[0].mesh.num_owned)
    assert max(counts) <= 1.05 * np.mean(counts)
