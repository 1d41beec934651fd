"""Aiming, on a model run in which each step multiplies η² by exactly 1 − gain × θ²."""

import numpy as np
import pytest

from dolfinx_amfem.adaptive.aiming import Aim
from dolfinx_amfem.adaptive.history import History, Record

pytestmark = pytest.mark.serial
targets = pytest.mark.parametrize("target", np.geomspace(0.05, 0.1, 7))


def model_run(gain, target, finishes_long, dofs=10**5):
    """The θ of each step, and the η of each level."""
    aim, history, eta = Aim(finishes_long, lambda eta: eta**2), History(), 1.0
    while eta > target:
        theta, is_last = aim.choose(0.7, history, eta, dofs, target)
        aim.thetas[len(history)] = theta
        history = History([*history, Record(len(history), 0, dofs, eta, 0, 0.0, 0)])
        eta *= (1 - gain * theta**2) ** 0.5
        assert is_last == (eta <= target) or dofs < 1000
    return list(aim.thetas.values()), [*(record.eta for record in history), eta]


@targets
@pytest.mark.parametrize(("gain", "finishes_long"), [(0.5, True), (0.8, False)])
def test_only_the_last_step_is_shortened(gain, target, finishes_long):
    thetas, etas = model_run(gain, target, finishes_long)
    assert set(thetas[:-1]) == {0.7} and thetas[-1] <= 0.7
    assert 0.959 * target < etas[-1] <= target


@targets
def test_a_long_finish_has_no_level_just_short_of_the_target(target):
    thetas, etas = model_run(0.8, target, True)
    assert max(thetas) <= 0.8
    assert 0.959 * target < etas[-1] <= target < etas[-2] / 1.2


def test_small_levels_are_not_aimed():
    assert set(model_run(0.8, 0.1, True, dofs=500)[0]) == {0.7}
