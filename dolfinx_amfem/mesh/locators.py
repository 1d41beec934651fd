"""Evaluate the functions by which users select facets and cells. `locate` is collective."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective
from dolfinx_amfem.core.pointwise import reads_points

type Locator = Callable[[np.ndarray], np.ndarray | bool]

_SAMPLES, _REPEATS = 12, 4096


def locate(comm: MPI.Intracomm, name: str, locator: Locator, points: np.ndarray) -> np.ndarray:
    """Whether `locator` holds at each of `points`, for any partition. Errors call it `name`."""
    with collective(comm):
        found = _evaluate(name, locator, points)
        combines_points = any(
            _differs_alone(locator, points[[i]], found[i]) for i in _sample(found)
        )
        # A random locator differs too, but then it also differs from its own second call.
        combines_points = combines_points and np.array_equal(
            found, _evaluate(name, locator, points)
        )
    if not anywhere(comm, combines_points):
        return found

    # A locator that uses x[0].max() is right if every rank has the outermost points of all ranks.
    outermost = points[[*points.argmin(axis=0), *points.argmax(axis=0)]] if len(points) else points
    outermost = np.concatenate(comm.allgather(outermost))
    with collective(comm):
        found = _evaluate(name, locator, np.concatenate([points, outermost]))[: len(points)]
        for i in _sample(found):
            point = points[[i]]
            sums = _at(locator, point) != _at(locator, point.repeat(_REPEATS, axis=0))
            if sums or _at(locator, np.concatenate([point, outermost])) != found[i]:
                raise _reduces(name)
    return found


def _evaluate(name: str, locator: Locator, points: np.ndarray) -> np.ndarray:
    if not callable(locator):
        raise TypeError(f"The locator of {name!r} must be a function of points x.")
    if len(points) == 0:
        return np.zeros(0, bool)
    found = np.asarray(locator(points.T.copy()))
    if found.dtype != bool or found.shape not in ((), (len(points),)):
        raise ValueError(f"The locator of {name!r} must return one boolean for each point.")
    if found.shape == () and reads_points(locator, (3, len(points))):
        raise _reduces(name)
    return np.broadcast_to(found, len(points))


def _sample(found: np.ndarray) -> list[int]:
    """Some indices at which the locator was true, and some at which it was false."""
    kinds = np.flatnonzero(found), np.flatnonzero(~found)
    return [i for kind in kinds for i in kind[:: len(kind) // _SAMPLES + 1]]


def _differs_alone(locator: Locator, point: np.ndarray, outcome: bool) -> bool:
    """Whether the outcome changes, beyond rounding, if the locator gets this point alone."""
    nudge = 1e-13 * np.abs(point).max() * np.array([0.7, 0.53, 0.91])
    return all(_at(locator, point + side * nudge) == (not outcome) for side in (0, -1, 1))


def _at(locator: Locator, points: np.ndarray) -> bool | None:
    """The outcome at the first point; None if the locator fails on these points."""
    try:
        with np.errstate(all="ignore"):
            return bool(np.broadcast_to(locator(points.T.copy()), len(points))[0])
    except Exception:
        return None


def _reduces(name: str) -> ValueError:
    return ValueError(
        f"The locator of {name!r} combines all points, but must return one boolean for each point "
        "by itself. x has shape (3, n), so reduce with axis=0, as in numpy.linalg.norm(x, axis=0)."
    )
