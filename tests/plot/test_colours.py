"""The ends of a colour scale, and the marks of what lies beyond them."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm, SymLogNorm

from dolfinx_amfem.plot.colours import Colours

pytestmark = pytest.mark.serial

R = np.linspace(0, 1, 10_001)[1:, None]  # the radii of rings, whose areas grow as R


def ends(values, is_magnitude=False, **options):
    scale = Colours(**options).scale(values, R.ravel(), is_magnitude)
    return scale.norm.vmin, scale.norm.vmax, scale.extend


def test_a_smooth_field_keeps_its_whole_range():
    assert ends(1235 + R) == (pytest.approx(1235.0001), 1236, "neither")
    assert ends(R, is_magnitude=True) == (0, 1, "neither")


def test_a_peak_is_left_out_and_marked():
    """A hundredth of a disc lies within a tenth of its radius."""
    assert ends(1 / R) == (1, pytest.approx(10, rel=1e-2), "max")
    assert ends(-1 / R) == (pytest.approx(-10, rel=1e-2), -1, "min")
    assert ends(1.0 * (R < 0.01)) == (0, 1, "neither")


def test_the_field_of_a_small_magnet_gets_a_log_scale_up_to_its_top():
    scale = Colours().scale(0.6 * np.minimum(0.05 / R, 1) ** 2, R.ravel(), True)
    assert isinstance(scale.norm, LogNorm) and scale.norm.vmax == 0.6


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((0.2, 0.5), (0.2, 0.5, "both")),
        ((None, 0.5), (1e-4, 0.5, "max")),
        ((-1, None), (-1, 1, "neither")),
        ((2, None), (1.8, 2.2, "min")),
    ],
)
def test_limits(limits, expected):
    assert ends(R, limits=limits) == expected


def test_log_scales_take_zeros_and_both_signs():
    assert ends(np.where(R < 0.5, 0, R), log=True) == (0.5, 1, "min")
    assert ends(np.where(R < 0.5, 1e-20, 1e-9), log=True) == (1e-20, 1e-9, "neither")
    assert ends(0 * R, log=True) == ends(0 * R, True) == (0, 1, "neither")
    assert isinstance(Colours(log=True).scale(R - 0.5).norm, SymLogNorm)
    for values in (R - 0.5, -R, 0 * R + 3, 0 * R, 1.0 * (R > 0.9)):
        for limits in (None, (0, None), (5, None), (None, 1e-9), (None, -2)):
            shares = Colours(limits, log=True).scale(values, R.ravel()).shares(values)
            assert ((shares > -1e-12) & (shares < 1 + 1e-12)).all()


@pytest.mark.parametrize("limits", [(1, 1), (2, 1), 3, (0, np.inf), "ab", (1, 2, 3)])
def test_bad_limits(limits):
    with pytest.raises(ValueError, match="two rising numbers"):
        Colours(limits)
