"""Real ground for us and for the peers alike, in NumPy alone.

In each case u = 1 at the inlet and u = 0 at the outlet, with no flow elsewhere. The computed flow
rate then rises towards the true one. `spe9` needs the environment variable SPE9, the path of the
permeability file.
"""

import os
from collections.abc import Callable
from itertools import permutations
from typing import NamedTuple

import numpy as np

type OfPoints = Callable[[np.ndarray], np.ndarray]


class Ground(NamedTuple):
    """A tensor grid, its inlet and outlet, and the diagonal of K at points that are columns."""

    axes: list[np.ndarray]
    inlet: OfPoints
    outlet: OfPoints
    permeability: OfPoints | None = None

    def simplices(self) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the cells that `dolfinx.mesh.create_box` would make of them."""
        counts = [len(axis) for axis in self.axes]
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(counts))
        numbers = np.arange(len(points)).reshape(counts)
        firsts = numbers[(slice(-1),) * len(counts)].ravel()
        strides = np.array(numbers.strides) // numbers.itemsize
        paths = np.cumsum([(0, *steps) for steps in permutations(strides)], axis=1)
        return points.astype(float), (firsts[:, None, None] + paths).reshape(-1, len(counts) + 1)


def electrode() -> Ground:
    return Ground(
        [np.linspace(0, 20, 41), np.linspace(0, 1, 3)],
        lambda x: x[1] < 1e-9,
        lambda x: (x[1] > 1 - 1e-9) & (x[0] < 10 + 1e-9),
    )


def strip() -> Ground:
    return Ground(
        [np.linspace(0, 100, 5), np.linspace(0, 1, 5)],
        lambda x: x[1] < 1e-9,
        lambda x: (x[1] > 1 - 1e-9) & (x[0] < 50 + 1e-9),
    )


def cube() -> Ground:
    return Ground(
        [np.linspace(0, 1, 5)] * 3,
        lambda x: (x[0] < 1e-9) & (x[2] > 0.5 - 1e-9),
        lambda x: (x[0] > 0.75 - 1e-9) & (x[1] > 0.5 - 1e-9) & (x[2] > 1 - 1e-9),
    )


def thin_aquifer() -> Ground:
    return Ground(
        [np.linspace(0, 1000, 17), np.linspace(0, 1000, 17), np.linspace(0, 20, 5)],
        lambda x: (x[0] < 1e-9) & (x[2] > 10 - 1e-9),
        lambda x: (x[0] > 750 - 1e-9) & (x[1] > 500 - 1e-9) & (x[2] > 20 - 1e-9),
    )


def spe9() -> Ground:
    k = np.loadtxt(os.environ["SPE9"]).reshape(15, 25, 24).T
    depths = np.cumsum([0, 20, 15, 26, 15, 16, 14, 8, 8, 18, 12, 19, 18, 20, 50, 100])
    axes = [300 * np.arange(25), 300 * np.arange(26), depths]

    def permeability(x: np.ndarray) -> np.ndarray:
        blocks = tuple(np.searchsorted(axis, row) - 1 for axis, row in zip(axes, x, strict=True))
        return np.outer([1, 1, 0.01], k[blocks])

    return Ground(axes, lambda x: x[0] < 1e-6, lambda x: x[0] > 7200 - 1e-6, permeability)


GROUNDS = {case.__name__: case for case in (electrode, strip, cube, thin_aquifer, spe9)}
