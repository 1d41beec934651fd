"""Users' own problems in the loop."""

import subprocess
import sys
from xml.etree import ElementTree

import demo_elasticity
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import COMM, box, integral, mpiexec, owned, random_function, rate
from ufl import avg, dS, dx, grad, inner, jump

import dolfinx_amfem as amfem

L_SHAPE_ENERGY = 0.214075802687
IS_LAST = COMM.rank == COMM.size - 1


def solve(domain, source=1.0):
    """−Δu = f with linear elements, and u = 0 on the boundary."""
    V = fem.functionspace(domain.mesh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    fixed = fem.locate_dofs_topological(V, 1, domain.facet_tags.indices)
    u_h = LinearProblem(
        inner(grad(u), grad(v)) * dx,
        fem.Constant(domain.mesh, source) * v * dx,
        bcs=[fem.dirichletbc(0.0, fixed, V)],
        petsc_options_prefix="custom_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10},
    ).solve()
    return {"u": u_h, "<energy>": integral(u_h * dx)}


def dg0(domain):
    return fem.functionspace(domain.mesh, ("DG", 0))


def parts(domain, fields):
    w, h = ufl.TestFunction(dg0(domain)), ufl.CellDiameter(domain.mesh)
    jumps = jump(grad(fields["u"]), ufl.FacetNormal(domain.mesh))
    return {"cells": h**2 * w * dx, "jumps": jumps**2 * avg(h * w) * dS}


def estimate(domain, fields):
    return sum(parts(domain, fields).values())


def energy(domain, fields):
    return inner(grad(fields["u"]), grad(fields["u"])) * dx


def l_shape():
    return amfem.Domain(amfem.gallery.l_shape().domain.mesh).tag_boundary(rim=lambda x: True)


def test_the_true_error_falls_at_the_optimal_rate():
    problem = amfem.CustomProblem(solve, estimate, norm=energy)
    run = list(amfem.levels(problem, l_shape(), rtol=0.15))
    energies = np.array([level.solution.numbers["<energy>"] for level in run])
    errors = np.sqrt(L_SHAPE_ENERGY - energies)
    assert rate([level.solution.dofs for level in run], errors, 200) == pytest.approx(0.5, abs=0.05)
    assert run[-1].converged
    assert run[-1].solution.norm() ** 2 == pytest.approx(energies[-1])
    assert run[-1].estimate.eta <= 0.15 * energies[-1] ** 0.5 < run[-2].estimate.eta
    assert f"<energy> = {energies[-1]:.10g}" in repr(run[-1])
    assert "<energy>" in "".join(ElementTree.XML(f"<p>{run[-1]._repr_html_()}</p>").itertext())


def test_forms_functions_and_parts_give_the_same_estimate():
    domain = amfem.refine(l_shape())
    solution = amfem.solve(amfem.CustomProblem(solve, estimate), domain)
    u, whole = solution.fields["u"], amfem.estimate(solution)
    assert whole.eta**2 == pytest.approx(
        integral(ufl.action(estimate(domain, {"u": u}), ones(domain)))
    )
    assert solution.norm() ** 2 == pytest.approx(integral(u**2 * dx))
    for other in (parts, lambda *_: whole.eta_squared):
        found = amfem.estimate(amfem.solve(amfem.CustomProblem(solve, other), domain))
        np.testing.assert_allclose(owned(found.eta_squared), owned(whole.eta_squared))
        assert list(found.parts) == (["cells", "jumps"] if other is parts else [])


def ones(domain, value=1.0):
    function = fem.Function(dg0(domain))
    function.x.array[:] = value
    return function


def test_parts_of_a_mixed_function_on_two_cells(folder):
    def mixed(domain):
        pair = [element("RT", "triangle", 1), element("DG", "triangle", 0)]
        return dict(
            zip("qp", random_function(domain.mesh, mixed_element(pair)).split(), strict=True)
        )

    problem = amfem.CustomProblem(mixed, lambda domain, _: ones(domain))
    result = amfem.adapt(problem, box(2, 1), theta=1, max_levels=2, checkpoint=folder)
    assert [record.dofs for record in result.history] == [5 + 2, 16 + 8]


def test_a_checkpoint_goes_on_and_knows_its_problem(folder):
    calls = []
    problem = amfem.CustomProblem(lambda domain: calls.append(1) or solve(domain), estimate)
    domain = amfem.refine(l_shape())
    first = amfem.adapt(problem, domain, max_levels=3, checkpoint=folder)
    assert len(calls) == 3
    second = amfem.adapt(problem, domain, max_levels=4, checkpoint=folder)
    assert len(calls) == 3 + 3  # the initial mesh, the last level again, and a new one
    assert second.history[:2] == first.history[:2]
    assert second.history[2].eta == pytest.approx(first.history[2].eta)
    other = amfem.CustomProblem(lambda domain: solve(domain, 1.01), estimate)
    with pytest.raises(ValueError, match="differs in its indicators"):
        amfem.adapt(other, domain, max_levels=5, checkpoint=folder)
    with pytest.raises(ValueError, match="another kind of problem, a CustomProblem"):
        amfem.adapt(amfem.MixedPoisson(1.0), domain, max_levels=5, checkpoint=folder)


def on_last_rank(wrong, right):
    return wrong if IS_LAST else right


def fails(domain, *fields):
    result = ones(domain)
    return [result][IS_LAST] if fields else {"u": [result][IS_LAST]}


def elsewhere():
    return ones(amfem.Domain(box(2, 4)))


@pytest.mark.parametrize(
    ("callbacks", "error", "message"),
    [
        ({"solve": fails}, IndexError, "in the solve of a CustomProblem, on rank"),
        ({"estimate": fails}, IndexError, "in the estimate of a CustomProblem, on rank"),
        ({"solve": ones}, TypeError, "dict of Functions.*not a Function"),
        ({"solve": lambda d: on_last_rank(None, {"u": ones(d)})}, TypeError, "not None"),
        ({"solve": lambda d: {"u": 2 * ones(d)}}, TypeError, "entry 'u'"),
        ({"solve": lambda d: {"u": 1.0}}, TypeError, "no Function"),
        ({"solve": lambda d: {"u": elsewhere()}}, ValueError, "another mesh"),
        ({"solve": lambda d: {"u": ones(d, on_last_rank(np.nan, 1))}}, ValueError, "not finite"),
        ({"estimate": lambda d, f: f["u"].x.array}, TypeError, "not a ndarray"),
        ({"estimate": lambda d, f: f["u"] * dx}, TypeError, "0 test and trial"),
        (
            {"estimate": lambda d, f: ufl.TestFunction(dg0(d)) * dx + f["u"] * dx},
            TypeError,
            "lacks",
        ),
        ({"estimate": lambda d, f: random_function(d.mesh, ("P", 1))}, TypeError, "DG"),
        ({"estimate": lambda d, f: elsewhere()}, ValueError, "another mesh"),
        ({"estimate": lambda d, f: ones(d, on_last_rank(-1, 1))}, ValueError, "not negative"),
        ({"norm": lambda d, f: f["u"]}, TypeError, "norm must return"),
        ({"norm": lambda d, f: -1}, ValueError, "not negative"),
    ],
)
def test_a_faulty_callback_raises_on_all_ranks(callbacks, error, message):
    sound = {"solve": lambda d: {"u": ones(d)}, "estimate": lambda d, f: f["u"]}
    with pytest.raises(error, match=message):
        amfem.adapt(amfem.CustomProblem(**sound | callbacks), box(2, 4), rtol=0.1, max_levels=2)


@pytest.mark.skipif(COMM.size == 1, reason="it takes two ranks to disagree")
def test_a_number_that_was_not_summed_over_the_ranks():
    problem = amfem.CustomProblem(lambda d: {"u": ones(d), "mass": COMM.rank}, estimate)
    with pytest.raises(ValueError, match="allreduce"):
        amfem.solve(problem, box(2, 2))


def test_options_that_do_not_apply():
    with pytest.raises(TypeError, match=r"function estimate\(domain, fields\)"):
        amfem.CustomProblem(solve, None)
    with pytest.raises(ValueError, match="takes no method"):
        amfem.adapt(amfem.CustomProblem(solve, estimate), box(2, 1), estimator="guaranteed")


STUCK = """
import dolfinx_amfem as amfem
from dolfinx_amfem.core import callbacks

def solve(domain):
    domain.mesh.comm.allreduce(1 / domain.mesh.comm.rank)

callbacks._PATIENCE = 0.5
amfem.solve(amfem.CustomProblem(solve, print), amfem.gallery.l_shape().domain)
"""


@pytest.mark.serial
def test_a_failure_that_leaves_other_ranks_waiting_ends_the_job():
    command = [mpiexec(), "-n", "2", sys.executable, "-c", STUCK]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode != 0
    assert "ZeroDivisionError" in run.stderr
    assert "wait for rank 0" in run.stderr


def test_the_energy_error_of_elasticity_falls_at_the_optimal_rate():
    """The load times the deflection is the energy, which lacks just the squared error."""
    problem = amfem.CustomProblem(demo_elasticity.solve, demo_elasticity.estimate)
    run = list(amfem.levels(problem, demo_elasticity.bracket(), max_dofs=12_000))
    dofs, work = np.array([(r.solution.dofs, r.solution.numbers["deflection"]) for r in run]).T
    coarse = dofs < dofs[-1] / 4
    assert rate(dofs[coarse], np.sqrt(work[-1] - work[coarse]), 400) > 0.95
