"""Runs in time against closed forms."""

import numpy as np
import pytest
from bent import onto_sphere, ring, straight_ring
from dolfinx import fem
from in_time import cells, evolve, imbalance, square
from scipy.integrate import quad
from scipy.special import erfc, j0, jn_zeros
from support import COMM

import dolfinx_amfem as amfem

POINTS = np.random.default_rng(0).uniform(0, 1, (200, 3))


def error(result, exact, points=POINTS[:, :2]):
    return np.abs(result.solution.potential_at(points) - exact(points.T)).max()


@pytest.mark.parametrize(
    ("leakance", "axisymmetric"),
    [(0, True), pytest.param(1e-9, False, marks=pytest.mark.slow)],
)
@pytest.mark.serial
def test_a_pumping_test_and_its_recovery_follow_theis_and_hantush(leakance, axisymmetric):
    T, S, Q, stop, head, radii = 1e-3, 1e-4, 1e-2, 1e5, 120.0, np.array([1, 10, 50])
    centre = np.array([0, 0.5] if axisymmetric else [5e5, 4e6])
    axes = [[0.1, 10, 1e3, 2e4], [0, 1]] if axisymmetric else centre[:, None] + [-2e4, 0, 2e4]

    def problem(t):
        rate = Q if t <= stop else 0.0
        well = {"point_sources": [(centre, -rate, 0.1)], "dirichlet": head}
        if axisymmetric:
            well = {"total_flow": {"xmin": rate}, "neumann": 0.0, "axisymmetric": True}
        return amfem.MixedPoisson(leakance * head, T, reaction=leakance, degree=2, **well)

    def drawdown(r, t):
        def integrand(y):
            return np.exp(-np.exp(y) - leakance * r**2 / (4 * T * np.exp(y)))

        return t > 0 and Q / (4 * np.pi * T) * quad(integrand, np.log(r**2 * S / 4 / T / t), 6)[0]

    times = [0, 1e2, 1e3, 1e4, stop, 1.1 * stop, 2 * stop]
    for result in evolve(problem, amfem.Domain.from_grid(*axes), times, S, head, 1e-3):
        t = result.time
        found = head - result.solution.potential_at(centre + np.outer(radii, [1, 0]))
        assert found == pytest.approx([drawdown(r, t) - drawdown(r, t - stop) for r in radii], 2e-3)
        pumped = result.cumulative_flow("xmin") if axisymmetric else 0
        pumped = pumped or leakance * head * 16e8 * t - result.supplied
        assert pumped == pytest.approx(Q * min(t, stop), rel=1e-9)
        assert imbalance(result) < 1e-8 and result.converged


@pytest.mark.parametrize(
    ("degree", "rtol"),
    [(1, 1e-2), pytest.param(2, 1e-3, marks=[pytest.mark.slow, pytest.mark.serial])],
)
def test_a_quenched_slab_follows_erfc_without_undershoot(degree, rtol):
    problem = amfem.MixedPoisson(dirichlet={"xmin": 1000}, neumann=0.0, degree=degree)
    domain, sizes = amfem.Domain.from_grid([0, 0.5, 1], [0, 0.02]), []
    for result in evolve(problem, domain, [0, 1e-6, 1e-4, 1e-2], initial=300, rtol=rtol):
        depth = 2 * np.sqrt(result.time)
        points = POINTS[:, :2] * [5 * depth, 0.02]
        assert error(result, lambda x: 300 + 700 * erfc(x[0] / depth), points) < 1.5 * rtol * 700  # noqa: B023
        assert result.solution.potential_at(points).min() > 300 - rtol * 700
        heat = 700 * 0.02 * depth / np.sqrt(np.pi)
        assert -result.cumulative_flow("xmin") == pytest.approx(heat, rel=rtol)
        sizes.append(cells(result))
    assert sizes[-1] < sizes[0] / 5


@pytest.mark.slow
@pytest.mark.serial
def test_a_source_that_travels_far_keeps_a_bounded_mesh_and_is_not_searched_in_each_step():
    evaluated = []

    def exact(x, t):
        return np.exp(-100 * ((x[0] - 0.5 - t) ** 2 + x[1] ** 2))

    def problem(t):
        def source(x):
            ahead = x[0] - 0.5 - t
            evaluated.append(np.size(ahead))
            return exact(x, t) * (200 * ahead + 40 - 4000 * (ahead**2 + x[1] ** 2))

        return amfem.MixedPoisson(source, 0.1, degree=2)

    domain, sizes = amfem.Domain.from_grid(np.linspace(0, 4, 9), [-0.5, 0, 0.5]), []
    for result in evolve(problem, domain, [0, 0.3, 1, 2], 1, lambda x: exact(x, 0), 5e-2):
        points = 0.6 * POINTS[:, :2] + [0.2 + result.time, -0.3]
        assert error(result, lambda x: exact(x, result.time), points) < 5e-2  # noqa: B023
        sizes.append(cells(result))
    assert max(sizes) < 1.6 * sizes[0]
    assert sum(evaluated) < 1.5e6 * result.steps  # a dense search of each stage takes 2e7


@pytest.mark.parametrize(
    ("dim", "family"),
    [(2, "RT"), *(pytest.param(*c, marks=pytest.mark.slow) for c in [(2, "BDM"), (3, "RT")])],
)
def test_all_terms_may_change_in_time(dim, family):
    """The solution is u = x² + y sin t, with S = 1 + x and K = 1 + t."""

    def problem(t):
        def u(x):
            return x[0] ** 2 + x[1] * np.sin(t)

        K, h = 1 + t, 2 + t
        return amfem.MixedPoisson(
            source=lambda x: (1 + x[0]) * x[1] * np.cos(t) - 2 * K + t * u(x),
            permeability=K,
            reaction=t,
            body_force=[t, 0, 0][:dim],
            dirichlet={"ymin": u},
            robin={"xmax": (h, lambda x: u(x) + K * (2 - t) / h)},
            neumann=lambda x: [K * (t - 2 * x[0]), -K * np.sin(t) + 0 * x[0], 0 * x[0]][:dim],
            family=family,
            degree=2,
        )

    rtol = 2e-2 if dim == 2 else 5e-2
    (result,) = evolve(
        problem, square(1, dim), [0, 1], lambda x: 1 + x[0], lambda x: x[0] ** 2, rtol
    )
    assert error(result, lambda x: x[0] ** 2 + x[1] * np.sin(1), POINTS[:, :dim]) < rtol
    assert result.stored == pytest.approx(0.75 * np.sin(1), rel=rtol)
    assert imbalance(result) < 1e-8


@pytest.mark.serial
@pytest.mark.slow
def test_the_error_in_time_follows_the_tolerance_and_no_datum_loosens_it():
    """A body that stays uniform cools by u' = −u + cos 5t."""
    exact, steps = (25 * np.exp(-1) + np.cos(5) + 5 * np.sin(5)) / 26, []
    for rtol, datum in [(0.2, 0), (0.2, 1e6), (0.02, 1e6)]:

        def problem(t, datum=datum):
            return amfem.MixedPoisson(np.cos(5 * t) + datum, reaction=1, neumann=0.0)

        (result,) = evolve(problem, square(1), [0, 1], initial=1 + datum, rtol=rtol)
        assert error(result, lambda x, datum=datum: exact + datum) < 0.1 * rtol
        assert cells(result) == 2
        steps.append(result.steps)
    assert steps[0] == steps[1] and steps[2] < 1.2 * 10 ** (1 / 3) * steps[1]


@pytest.mark.parametrize(
    ("switch", "is_on"), [(1, np.greater), (1, np.greater_equal), (1.003, np.greater)]
)
@pytest.mark.serial
def test_a_switch_is_exact_at_a_given_time_and_is_found_between_them(switch, is_on):
    def problem(t):
        return amfem.MixedPoisson(float(is_on(t, switch)), neumann=0.0)

    before, after = evolve(problem, square(1), [0, 1, 2], initial=7)
    assert (before.time, after.time, before.stored) == (1, 2, 0)
    assert after.stored == pytest.approx(2 - switch, rel=1e-12 if switch == 1 else 1e-3)
    assert after.converged


@pytest.mark.slow
@pytest.mark.serial
def test_a_narrow_source_that_is_switched_on_later_is_found():
    def problem(t):
        def spot(x):
            return (t > 1) * (1 - ((x[0] - 0.31) ** 2 + (x[1] - 0.57) ** 2) / 2e-3**2).clip(0) ** 2

        return amfem.MixedPoisson(spot, neumann=0.0, degree=2)

    *_, result = evolve(problem, square(), [0, 1, 2], rtol=3e-2)
    assert result.stored == pytest.approx(np.pi * 2e-3**2 / 3, rel=3e-2)


def test_where_the_storage_is_zero_the_potential_follows_at_once():
    """The right half only conducts, so the left has a film with h = 2: λ tan(λ/2) = 2."""
    root = 1.7206671780387595
    domain = square().tag_cells(left=lambda x: x[0] <= 0.5)
    problem = amfem.MixedPoisson(dirichlet={"xmax": 0.0}, neumann=0.0, degree=2)
    initial = {"left": lambda x: np.cos(root * x[0])}
    (result,) = evolve(problem, domain, [0, 0.3], {"left": 1}, initial, 1e-3)

    def exact(x):
        shape = np.where(x[0] < 0.5, np.cos(root * x[0]), 2 * np.cos(root / 2) * (1 - x[0]))
        return np.exp(-0.3 * root**2) * shape

    assert error(result, exact) < 4e-4
    (steady,) = evolve(amfem.MixedPoisson(dirichlet=lambda x: x[0]), domain, [0, 1], storage=0)
    assert error(steady, lambda x: x[0]) < 1e-12 and steady.steps == 1


def test_two_good_conductors_even_out_through_a_contact_resistance():
    """Each half is uniform, and their difference falls at the rate 4/R."""
    domain = square().tag_facets(gap=lambda x: x[0] == 0.5).tag_cells(hot=lambda x: x[0] <= 0.5)

    def problem(t):
        return amfem.MixedPoisson(0, 1e4, neumann=0, sheets={"gap": amfem.Sheet(4 if t < 1 else 8)})

    *_, result = evolve(problem, domain, [0, 1, 2], initial={"hot": 1, ...: -1})
    assert error(result, lambda x: np.exp(-1.5) * np.sign(0.5 - x[0])) < 2e-3
    assert cells(result) == 8


@pytest.mark.slow
def test_a_fracture_drains_a_block_and_its_flow_is_counted():
    domain = square().tag_facets(crack=lambda x: x[1] == 0.5)

    def problem(t):
        sheets = {"crack": amfem.Sheet(transmissivity=1e4 if t < 1 else 0.0)}
        return amfem.MixedPoisson(0, 1e-2, {"xmin": 0}, 0, degree=2, sheets=sheets)

    early, late = evolve(problem, domain, [0, 1, 1.01], initial=1)
    # The block is a product of two half-spaces, each drained to the mean depth d.
    d = 0.2 / np.sqrt(np.pi)
    assert early.cumulative_flow("xmin") == pytest.approx(1 - (1 - d) * (1 - 2 * d), rel=1e-2)
    assert late.solution.flow_rate("xmin") < 0.5 * early.solution.flow_rate("xmin")
    assert imbalance(late) < 1e-8


def test_storage_and_initial_take_every_kind_of_data():
    domain = square().tag_cells(left=lambda x: x[0] <= 0.5)
    space = fem.functionspace(domain.mesh, ("DG", 0))
    two, problem = fem.Function(space), amfem.MixedPoisson(3.0, neumann=0.0)
    two.x.array[:] = 2
    kinds = [
        two,
        fem.Constant(domain.mesh, 2.0),
        two**2 / 2,
        {"left": 2, ...: two},
    ]
    for datum in kinds:
        (result,) = evolve(problem, domain, [0, 1], datum, datum)
        assert error(result, lambda x: 3.5) < 1e-12


def test_a_constant_that_is_changed_between_results_counts_from_then_on():
    domain = square(1)
    run = evolve(
        amfem.MixedPoisson(f := fem.Constant(domain.mesh, 1.0), neumann=0.0), domain, [0, 1, 3]
    )
    assert next(run).stored == pytest.approx(1)
    f.value = 5
    assert next(run).stored == pytest.approx(11)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_cylinder_cools_as_bessel_says(degree):
    root = jn_zeros(0, 1)[0]
    problem = amfem.MixedPoisson(0, 1, {"xmax": 0}, 0, degree=degree, axisymmetric=True)
    (result,) = evolve(problem, square(), [0, 0.1], initial=lambda x: j0(root * x[0]), rtol=3e-3)
    assert error(result, lambda x: np.exp(-0.1 * root**2) * j0(root * x[0])) < 2e-3
    assert imbalance(result) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("is_bent", [True, False])
def test_a_curved_ring_fills_to_its_true_volume(is_bent):
    domain = ring() if is_bent else straight_ring()
    domain = (
        domain if is_bent else domain.curve_boundary(inner=onto_sphere(1), outer=onto_sphere(2))
    )
    problem = amfem.MixedPoisson(dirichlet={"inner": 1.0, "outer": 0.0}, degree=2)
    early, late = evolve(problem, domain, [0, 1e-3, 10], rtol=1e-2)
    assert early.stored == pytest.approx(4 * np.sqrt(np.pi * 1e-3) + np.pi * 1e-3, rel=1e-2)
    assert late.stored == pytest.approx(np.pi * (1.5 / np.log(2) - 1), rel=1e-2)
    assert late.solution.flow_rate("outer") == pytest.approx(2 * np.pi / np.log(2), rel=1e-2)
    assert cells(late) < cells(early) and imbalance(late) < 1e-8


def test_a_limit_is_a_warning_and_the_run_goes_on():
    with pytest.warns(RuntimeWarning, match="max_dofs=200 was reached") as caught:
        results = list(evolve(amfem.MixedPoisson(1.0), square(), [0, 0.1, 1], max_dofs=200))
    assert len(caught) == 1 and not any(result.converged for result in results)
    assert results[-1].solution.dofs < 800 and "not converged" in repr(results[-1])


def test_progress_is_shown_and_results_say_that_they_are_estimates(capsys):
    problem = amfem.MixedPoisson(1.0, neumann=0.0)
    *_, result = amfem.evolve(problem, square(), storage=1, initial=0, times=[0, 1, 2.5])
    first_words = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert first_words == ([] if COMM.rank else ["time", "1", "2.5"])
    assert "not proven" in result.assumptions[0] and not result.estimate.is_guaranteed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1]}, "at least two"),
        ({"times": 5.0}, "at least two"),
        ({"times": [0, 1, 1]}, "rise"),
        ({"times": [0, np.inf]}, "finite"),
        ({"rtol": 0}, "rtol"),
        ({"max_dofs": 0}, "max_dofs"),
        ({"storage": -1}, "storage is negative"),
        ({"storage": lambda x: x[0] - 0.5}, "storage is negative at"),
        ({"initial": {"left": 1}}, "initial has no value"),
        ({"initial": "warm"}, "initial must be"),
        ({"problem": lambda t: None}, "MixedPoisson"),
        ({"problem": amfem.MixedPoisson(1.0, neumann=0.0), "storage": 0}, "does not balance"),
    ],
)
def test_bad_input_is_refused_by_the_call(change, message):
    domain = square().tag_cells(left=lambda x: x[0] <= 0.5)
    with pytest.raises((TypeError, ValueError), match=message):
        evolve(**{"problem": amfem.MixedPoisson(), "domain": domain, "times": [0, 1]} | change)


def test_the_element_may_not_change():
    with pytest.raises(ValueError, match="another degree"):
        list(evolve(lambda t: amfem.MixedPoisson(degree=1 + (t > 0.5)), square(), [0, 1]))
