"""The lengths of the steps between two results, and how much their errors count.

Only the results are seen, and diffusion damps an error on its way to the next. So an error counts
by the share x that its step has of the time that is left. That keeps a sudden start affordable.
"""

import math

import numpy as np

# A step is chosen for this share of the error that would reject it.
_AIM = 0.5
# A longer step needs a new operator, so it must gain the first factor; and at most the second.
_LEAST_GROWTH, _MOST_GROWTH = 1.8, 5.0
# Steps end here, as a share of the interval; and the data is read this far within its ends.
_SHORTEST = 1e-12


def time_weight(x: float, is_steady: bool) -> float:
    """How much the error of a step counts.

    With steady data, a step leaves about (λ Δt)³ of a mode with the rate λ in error. That decays by
    exp(−λ Δt/x), and the product is at most about x³. Changing data puts errors into slow modes
    too, which stay. Those count in full, but for a step so short that it only locates a switch.
    """
    return x**2 if is_steady else min(1e6 * x, 1)


def mesh_weight(x: float, is_steady: bool) -> float:
    """How much the error of a step's mesh counts.

    A result's error is a mean of the earlier meshes' errors under the kernel λ exp(−λτ), with τ the
    time that was left. The kernel is below 1/τ, so a step has at most the share x. The factor is
    for the number of steps whose shares add up.
    """
    return min((4 if is_steady else 30) * x, 1)


class Pace:
    """Divides one interval after another into steps, equal ones as long as that is safe.

    Attributes:
        wanted: The length that the errors so far suggest.
        dt: The length of the present step.
        end: The end of the interval.
    """

    def __init__(self, first_time: float, longest: float) -> None:
        self._first_time, self._longest = first_time, longest
        self.wanted, self.dt = longest, math.inf

    def begin(self, start: float, end: float) -> None:
        """Go on to an interval."""
        # Times count from the start, so that short steps keep their digits at a late date.
        self._start, self.end, self._done, self._failures = start, end, 0.0, 0
        self._span = end - start
        self._margin = min(
            _SHORTEST * self._span + 8 * np.spacing(max(abs(start), abs(end))), self._span / 4
        )
        self._plan()

    @property
    def age(self) -> float:
        """The time from the start of the run to the end of the interval."""
        return self.end - self._first_time

    @property
    def share(self) -> float:
        """The share x of the present step."""
        return 1 / self._count

    @property
    def now(self) -> float:
        """The time at which it starts."""
        return self._start + self._done

    @property
    def is_last(self) -> bool:
        """Whether it ends the interval."""
        return self._count == 1

    def time(self, share: float) -> float:
        """When to read the data for a share of the step. A switch at an end stays outside."""
        time = self._start + (self._done + share * self.dt)
        return min(max(time, self._start + self._margin), self.end - self._margin)

    def shorten(self, excess: float) -> bool:
        """Reject the step, whose error is `excess` times too large. False if it is the shortest."""
        if self.dt <= 4 * self._margin:
            return False
        # At a switch the error falls more slowly than the order says.
        power = 1 / 3 if self._failures == 0 else 1 / 2
        self.wanted = max(self.dt * max((_AIM / excess) ** power, 0.03), 2 * self._margin)
        self._failures += 1
        self._plan()
        return True

    def advance(self, excess: float, is_steady: bool) -> None:
        """Accept the step, whose error is `excess` times the limit before it is weighted."""
        count = max(self._count - 1, 1)
        excess = max(excess * time_weight(1 / count, is_steady), 1e-30)
        growth = (_AIM / excess) ** (1 / 5 if is_steady and count > 1 else 1 / 3)
        growth = min(growth, 1 if self._failures else _MOST_GROWTH)
        if 0.9 < growth < _LEAST_GROWTH and not self.is_last:
            growth = 1
        self.wanted = min(max(growth * self.dt, 2 * self._margin), self._longest)
        self._done, self._failures = self._done + self.dt, 0
        if not self.is_last:
            self._plan()

    def _plan(self) -> None:
        left = self._span - self._done
        self._count = max(math.ceil(left / self.wanted - 1e-3), 1)
        if (
            abs(self._count * self.dt - left) > 1e-11 * self._span / self._count
            or left < self.dt / 2
        ):
            self.dt = left / self._count
