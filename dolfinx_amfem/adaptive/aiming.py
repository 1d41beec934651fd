"""Choose the θ of the last step, so that it lands just below the tolerance.

A step with the bulk parameter θ multiplies η² by about 1 − gain × θ². The gain is measured on the
last two steps, since it swings from step to step with the shapes of the cells.
"""

import math

from .history import History

_AIM = 0.96  # the share of the target to aim at, since to fall short costs a whole level
_WORTH_AIMING = 20_000  # unknowns; on smaller levels the gain is erratic, and a level is cheap
# A long finish needs steps that take over _LONG_STEP off η², as in 3D. The last step may then raise
# θ to _BOLDEST, and the step before is shortened so as to leave it _LAST_STEP of a usual step.
_LONG_STEP, _BOLDEST, _LAST_STEP = 0.3, 0.8, 0.9


class Aim:
    """Aims the last step of a run that marks with `theta`, by a long finish if `finishes_long`.

    Attributes:
        thetas: The θ that each level was marked with, for the planner to fill in.
    """

    def __init__(self, theta: float, finishes_long: bool) -> None:
        self._theta, self._finishes_long = theta, finishes_long
        self.thetas: dict[int, float] = {}

    def choose(self, history: History, eta: float, dofs: int, target: float) -> tuple[float, bool]:
        """The θ for the level after `history`, and whether that step should meet `target`.

        `eta` and `dofs` are those of the level. A target of zero means that there is none.
        """
        usual = self._theta
        if not (target and history and dofs >= _WORTH_AIMING):
            return usual, False
        etas, levels = [*(record.eta for record in history), eta], range(len(history))[-2:]
        falls = [1 - (etas[level + 1] / etas[level]) ** 2 for level in levels]
        if min(falls) <= 0:
            return usual, False
        gain = sum(falls) / sum(self.thetas.get(level, usual) ** 2 for level in levels)
        usual_fall, left = gain * usual**2, (target / eta) ** 2
        is_long = self._finishes_long and usual_fall > _LONG_STEP
        highest = _BOLDEST if is_long else usual
        needed = math.sqrt((1 - _AIM**2 * left) / gain)
        if needed <= highest or 1 - left <= usual_fall:
            return min(needed, highest), True
        if is_long:  # a level just short of the target would cost as much as the last
            left /= (1 - usual_fall) ** _LAST_STEP
            return min(math.sqrt((1 - left) / gain), usual), False
        return usual, False
