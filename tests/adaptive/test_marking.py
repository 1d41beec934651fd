import numpy as np
import pytest
from dolfinx import fem
from support import COMM, box

import dolfinx_amfem as amfem


def mark(values, theta):
    """The values that are marked among 2 n² given ones."""
    space = fem.functionspace(box(2, round((len(values) / 2) ** 0.5)), ("DG", 0))
    mine = np.array(values, float)[slice(*space.mesh.topology.index_map(2).local_range)]
    function = fem.Function(space)
    function.x.array[:] = np.nan  # ghosts must not count
    function.x.array[space.dofmap.list[: len(mine), 0]] = mine
    return np.concatenate(COMM.allgather(mine[amfem.mark_dorfler(function, theta)]))


@pytest.mark.parametrize("seed", range(12))
def test_the_marked_set_is_minimal(seed):
    rng = np.random.default_rng(seed)
    values = [rng.random(128), rng.integers(0, 4, 128), 10 ** rng.uniform(-200, 200, 128)][seed % 3]
    theta, falling = rng.uniform(0.05, 0.99), np.sort(values)[::-1]
    count = np.searchsorted(np.cumsum(falling), theta**2 * values.sum()) + 1
    np.testing.assert_array_equal(np.sort(mark(values, theta))[::-1], falling[:count])


@pytest.mark.parametrize(
    ("values", "theta", "count"),
    [
        ([1] * 200, 0.7, 98),
        ([1] * 8, 0.5, 2),
        ([0] * 8, 0.7, 0),
        ([1, 1e-300, 0, 0, 5, 0, 0, 0], 1, 3),
        ([1] * 8, 1e-200, 1),
        ([1e308] * 8, 0.5, 2),
        ([3, 1], 0.9, 2),
        ([3, 1], 0.8, 1),
    ],
)
def test_ties_zeros_and_extremes(values, theta, count):
    assert len(mark(values, theta)) == count


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1])
def test_bad_indicators(bad):
    with pytest.raises(ValueError, match="NaN"):
        mark([1, 2, 3, 4, 5, 6, 7, bad], 0.5)


def test_indicators_must_be_dg0():
    with pytest.raises(TypeError, match="DG"):
        amfem.mark_dorfler(fem.Function(fem.functionspace(box(2, 2), ("P", 1))), 0.5)
