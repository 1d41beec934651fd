"""The search for the conforming potential, on ground where cheap steps alone fall short."""

import numpy as np
import pytest
from support import grid

import dolfinx_amfem as amfem

ENDS = {"dirichlet": {"xmin": 1.0, "xmax": 0.0}, "neumann": 0.0}


def raster(shape):
    k = 1e-12 * np.exp(3 * np.random.default_rng(1).normal(size=shape))
    domain = amfem.Domain.from_grid(*(5e6 + np.arange(n + 1.0) for n in shape), k=k)
    return amfem.MixedPoisson(permeability=domain.fields["k"], **ENDS), domain


def slab(length):
    axes = [np.linspace(0, length, 5)] * 2 + [np.linspace(0, 1, 5)]
    domain = grid(*axes).tag_boundary(top=lambda x: (x[2] == 1) & (x[0] >= length / 2))
    return amfem.MixedPoisson(dirichlet={"xmin": 1.0, "top": 0.0}, neumann=0.0), domain


@pytest.mark.parametrize(
    ("make", "size"), [(raster, (60, 60)), (raster, (9, 9, 9)), (slab, 20), (slab, 200)]
)
def test_the_default_is_nearly_as_sharp_as_can_be(make, size):
    solution = amfem.solve(*make(size))
    cheap, usual, best = (amfem.error_bound(solution, sharp=s).value for s in (False, None, True))
    assert 0.99 * best < usual < 1.05 * best
    assert usual < cheap
