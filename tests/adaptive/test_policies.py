"""Each policy acts by itself, and without them the loop is the paper's."""

from dataclasses import replace

import pytest

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery
from dolfinx_amfem.adaptive import policies
from dolfinx_amfem.adaptive.policies import Policy


@pytest.fixture
def run(monkeypatch):
    def history(enabled, example, **options):
        monkeypatch.setattr(policies, "ENABLED", enabled)
        result = amfem.adapt(example.problem, example.domain, **options)
        assert result.converged
        return result.history

    return history


def test_without_policies_the_loop_is_the_papers(run):
    example, tol = gallery.l_shape(), 0.04
    domain, cells = example.domain, []
    while True:
        estimate = amfem.estimate(amfem.solve(example.problem, domain))
        cells.append(domain.mesh.topology.index_map(2).size_global)
        if estimate.eta <= tol:
            break
        domain = amfem.refine(domain, amfem.mark_dorfler(estimate.eta_squared, 0.7), method="nvb")
    history = run(Policy(0), example, tol=tol, refinement="nvb")
    assert history[-2].dofs > 20_000  # large enough for aiming
    # Rounding decides between the equal indicators of the symmetric halves.
    assert [record.cells for record in history] == pytest.approx(cells, rel=0.02)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(
    ("policy", "others", "name", "tol"),
    [
        (Policy.INEXACT_LEVELS, Policy(0), "l_shape", 0.02),
        (Policy.LEAPS, Policy(0), "l_shape", 0.02),
        (Policy.EDGE_CHOICE, Policy.AIMED_STEP, "fichera", 0.27),
    ],
)
def test_a_policy_saves_a_tenth_of_the_work(run, policy, others, name, tol):
    example = getattr(gallery, name)()
    quick, plain = (
        sum(record.dofs * record.iterations for record in run(enabled, example, tol=tol))
        for enabled in (policy | others, others)
    )
    assert quick < 0.9 * plain


def test_bold_steps_leave_out_levels_and_waste_few_unknowns(run):
    example = gallery.anisotropic_square()
    example = replace(example, problem=replace(example.problem, degree=3))
    bold, plain = (run(on, example, rtol=0.02) for on in (Policy.BOLD_STEPS, Policy(0)))
    assert len(bold) < 0.75 * len(plain) and bold[-1].dofs < 1.3 * plain[-1].dofs
