"""Bad options of the loop are refused on every rank."""

import numpy as np
import pytest
from support import box

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson


@pytest.mark.parametrize(
    "options",
    [
        *({"theta": value} for value in (0, 1.1, np.nan)),
        *({"tol": value} for value in (0, -1, np.nan, "1e-3")),
        {"rtol": np.inf},
        {"max_levels": 0},
        {"imbalance": 0.5},
        {"estimator": "zz"},
        {"marking": "maximum"},
        {"refinement": "red"},
        {"method": "direct"},
    ],
)
def test_options_are_checked_before_any_work(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        amfem.levels(MixedPoisson(1.0), box(2, 1), **options)
