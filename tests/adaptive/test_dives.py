"""Grading towards a singular vertex in one step."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from support import COMM, box, kellogg_error, num_cells, volume

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery
from dolfinx_amfem.adaptive import policies
from dolfinx_amfem.mesh.domain import domain_of, state_of
from dolfinx_amfem.mesh.refinement.inherit import inherit
from dolfinx_amfem.mesh.refinement.refine import Rule, subdivide


def test_a_dive_is_the_bisections_at_its_vertex_in_turn():
    def at_centre(domain):
        mesh = state_of(domain).mesh
        return (mesh.geometry.corners(slice(mesh.num_owned))[..., :2] == 0.5).all(axis=2)

    start = stepped = amfem.Domain(box(2, 4))
    is_focus, state = at_centre(start), state_of(start)
    rule = Rule("nvb", 1, dives=20 * is_focus)
    dived = domain_of(inherit(state, subdivide(state, np.flatnonzero(is_focus.any(axis=1)), rule)))
    for _ in range(20):
        cells = np.flatnonzero(at_centre(stepped).any(axis=1))
        stepped = amfem.refine(stepped, cells, method="nvb", bisections=1)
    mesh = state_of(dived).mesh
    areas = mesh.geometry.volumes[: mesh.num_owned][at_centre(dived).any(axis=1)]
    assert areas == pytest.approx(2.0**-25, rel=1e-9)
    assert COMM.allreduce(len(areas)) >= 4
    assert num_cells(dived) == pytest.approx(num_cells(stepped), abs=8)
    assert volume(dived) == pytest.approx(1)
    sides = mesh.geometry.areas(mesh.geometry.boundary[mesh.is_owned(mesh.geometry.boundary)])
    assert COMM.allreduce(sides.sum()) == pytest.approx(4)  # so no vertex hangs


@pytest.mark.parametrize("origin", [0, 4e5])
def test_the_end_of_an_electrode_takes_few_levels(origin):
    """A strip of width 1 conducts 2 ln 2 / π more than the length that the electrode covers."""
    domain = amfem.Domain.from_grid(origin + np.arange(-10.0, 11), [0, 1])
    domain = domain.tag_boundary(outlet=lambda x: (x[1] == 1) & (x[0] <= origin))
    problem = amfem.MixedPoisson(dirichlet={"ymin": 1, "outlet": 0}, neumann=0, degree=3)
    result = amfem.adapt(problem, domain, goal=amfem.FlowRate("outlet"), rtol=1e-6, verbose=False)
    assert result.converged
    assert result.goal.lower < 10 + 2 * np.log(2) / np.pi < result.goal.upper
    assert len(result.history) <= 8


@pytest.mark.parametrize(("length", "k"), [(50, 1), (5000, 1), (1, 1e-4)])
def test_so_it_does_among_needles(length, k):
    """The same strip in cells as long as a quarter of it, or made as long by its permeability."""
    domain = amfem.Domain.from_grid(4e5 + np.linspace(-length, length, 5), np.linspace(0, 1, 5))
    domain = domain.tag_boundary(outlet=lambda x: (x[1] == 1) & (x[0] <= 4e5))
    K, exact = np.diag([k, 1.0]), length + k**0.5 * 2 * np.log(2) / np.pi
    problem = amfem.MixedPoisson(0, K, {"ymin": 1, "outlet": 0}, 0, degree=3)
    result = amfem.adapt(problem, domain, goal=amfem.FlowRate("outlet"), rtol=1e-6, verbose=False)
    assert result.converged and result.goal.lower < exact < result.goal.upper
    assert len(result.history) <= 10


def test_after_passes_the_parents_are_those_of_the_last_level():
    example = gallery.strip()
    problem, options = replace(example.problem, degree=3), {"economical": True, "imbalance": None}
    found = list(amfem.levels(problem, example.domain, rtol=1e-3, verbose=False, **options))
    assert max(b.cells / a.cells for a, b in pairwise(found[-1].history)) > 6  # so it has dived
    for coarse, fine in pairwise(state_of(level.domain) for level in found):
        areas, parts = (s.mesh.geometry.volumes[: s.mesh.num_owned] for s in (coarse, fine))
        assert np.bincount(fine.parent_cell, parts, len(areas)) == pytest.approx(areas)


def test_passes_stop_at_the_limit_of_unknowns():
    example = gallery.strip()
    problem = replace(example.problem, degree=3)
    with pytest.warns(RuntimeWarning, match="max_dofs"):
        result = amfem.adapt(problem, example.domain, rtol=1e-5, max_dofs=4000, verbose=False)
    assert result.solution.dofs <= 5000


@pytest.mark.slow
@pytest.mark.serial
def test_dives_leave_out_levels_and_waste_few_unknowns(monkeypatch):
    example = gallery.kellogg()
    problem = replace(example.problem, degree=2)
    diving = amfem.adapt(problem, example.domain, rtol=0.2)
    monkeypatch.setattr(policies, "ENABLED", ~policies.Policy.DIVES)
    stepping = amfem.adapt(problem, example.domain, rtol=0.2)
    assert 3 * len(diving.history) < len(stepping.history)
    assert diving.solution.dofs < 1.5 * stepping.solution.dofs
    assert kellogg_error(example, diving.solution) < kellogg_error(example, stepping.solution)
