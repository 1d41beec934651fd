"""Choose the θ of the last step, so that it lands just below the tolerance.

A step with the bulk parameter θ multiplies η² by about 1 − gain × θ². The gain is measured on the
last two steps, since it swings from step to step with the shapes of the cells.
"""

import math
from collections.abc import Callable

from .history import History

_AIM = 0.96  # the share of the target to aim at, since to fall short costs a whole level
_WORTH_AIMING = 20_000  # unknowns; on smaller levels the gain is erratic, and a level is cheap
# A long finish needs steps that take over _LONG_STEP off η², as in 3D. The last step may then be
# _LONGEST usual steps long, and the step before is shortened so as to leave it _LAST_STEP of one.
_LONG_STEP, _LONGEST, _LAST_STEP = 0.3, 1.5, 0.9


class Aim:
    """Aims the last step of a run.

    Args:
        finishes_long: Whether by a long finish.
        squared: From η to the squared error, which is what η² stands for here.

    Attributes:
        thetas: The θ that each level was marked with, for the planner to fill in.
    """

    def __init__(self, finishes_long: bool, squared: Callable[[float], float]) -> None:
        self._finishes_long, self._squared = finishes_long, squared
        self.thetas: dict[int, float] = {}

    def choose(
        self, usual: float, history: History, eta: float, dofs: int, target: float
    ) -> tuple[float, bool]:
        """The θ to take for `usual` after `history`, and whether that step should meet `target`.

        `eta` and `dofs` are those of the level. A target of zero means that there is none.
        """
        if not (target and history and dofs >= _WORTH_AIMING):
            return usual, False
        etas, levels = [*(record.eta for record in history), eta], range(len(history))[-2:]
        falls = [1 - self._squared(etas[level + 1] / etas[level]) for level in levels]
        if min(falls) <= 0:
            return usual, False
        gain = sum(falls) / sum(self.thetas.get(level, usual) ** 2 for level in levels)
        usual_fall, left = min(gain * usual**2, 0.99), self._squared(target / eta)
        is_long = self._finishes_long and usual_fall > _LONG_STEP
        highest = math.sqrt(1 - (1 - usual**2) ** _LONGEST) if is_long else usual
        needed = math.sqrt((1 - self._squared(_AIM) * left) / gain)
        if needed <= highest or 1 - left <= usual_fall:
            return min(needed, highest), True
        if is_long:  # a level just short of the target would cost as much as the last
            left /= (1 - usual_fall) ** _LAST_STEP
            return min(math.sqrt((1 - left) / gain), usual), False
        return usual, False
