"""The scale of colours: its ends, whether it is logarithmic, and its bar."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

type Limits = tuple[float | None, float | None]

_TAIL = 0.01  # the share of the area that may lie beyond each end of the scale
_CROWDED = 0.1  # a magnitude whose median is below this share of the top goes on a log scale
_SHADE = 1 / 256  # values less than one colour beyond an end are not marked
_FLOOR = 1e-8  # where a log scale that reaches down to rounding ends, as a share of its top


@dataclass(frozen=True)
class Scale:
    """A map from values to colours.

    Attributes:
        norm: Matplotlib's map from the values to the unit interval.
        cmap: The name of Matplotlib's map from there to colours.
        extend: The ends that values lie beyond: "neither", "min", "max" or "both".
        label: The text beside the bar.
    """

    norm: Any
    cmap: str
    extend: str
    label: str

    @property
    def style(self) -> dict[str, Any]:
        """The options for a Matplotlib artist."""
        return {"norm": self.norm, "cmap": self.cmap}

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Where the values lie along the bar, from 0 to 1."""
        return np.asarray(self.norm(np.clip(values, self.norm.vmin, self.norm.vmax)))

    def add_bar(self, ax: Any) -> None:
        """Draw a bar as high as the axes, with a point at each end that values lie beyond."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.ticker import ScalarFormatter

        beside = ax.inset_axes([1.03, 0, 0.035, 1])
        bar = ax.figure.colorbar(ScalarMappable(**self.style), cax=beside, extend=self.extend)
        bar.set_label(self.label, parse_math=False)
        if type(bar.formatter) is ScalarFormatter:
            beside.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6), useMathText=True)
            beside.yaxis.set_offset_position("left")


@dataclass(frozen=True)
class Colours:
    """What the user asks of the scale. The package's docstring describes the options."""

    limits: Limits | None = None
    log: bool | None = None
    label: str = ""
    cmap: str = "viridis"

    def __post_init__(self) -> None:
        try:
            low, high = self._ends
            is_valid = all(math.isfinite(end) for end in (low, high) if end is not None)
            is_valid &= low is None or high is None or low < high
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"limits must be two rising numbers, either of them None, not {self.limits}."
            )

    @property
    def _ends(self) -> Limits:
        return (None, None) if self.limits is None else self.limits

    def scale(
        self, values: np.ndarray, areas: np.ndarray | None = None, is_magnitude: bool = False
    ) -> Scale:
        """The scale for the values in a picture.

        Args:
            values: A row for each polygon.
            areas: Those of the polygons. With them, a narrow peak is left out of the scale.
            is_magnitude: Whether a linear scale should start at zero.
        """
        from matplotlib.colors import LogNorm, Normalize, SymLogNorm

        if not np.isfinite(values).all():
            raise ValueError("The field is not finite, so it cannot be drawn.")
        least, most = float(values.min()), float(values.max())
        given = [end for end in self._ends if end is not None]
        is_log = self.log
        if is_log is None and is_magnitude and not given:
            median, top = _quantiles(values, areas, [0.5, 1 - _TAIL])
            is_log = _FLOOR * top < median < _CROWDED * top
        if is_log and min(given, default=1) > 0 and (least >= 0 or self._ends[0]) and most > 0:
            bottom = _quantiles(values, areas, [_TAIL])[0] if is_magnitude else least
            if bottom <= (floor := _FLOOR * most if is_magnitude else 0):
                bottom = max(floor, values[values > 0].min(), _FLOOR * most)
            top = np.exp(_span(np.log(values.clip(bottom)), areas)[1])
            low, high = self._limited(bottom, most if np.isclose(top / most, 1) else top)
            norm = LogNorm(*_parted(low, high))
        elif is_log and values.any():
            linear = _quantiles(np.abs(values), areas, [0.5])[0] or _FLOOR * max(-least, most)
            low, high = _parted(*self._limited(least, most))
            norm = SymLogNorm(10 ** np.floor(np.log10(linear)), vmin=low, vmax=high)
        else:
            low, high = _span(values, areas, 0.0 if is_magnitude else None)
            norm = Normalize(*_parted(*self._limited(low, high)))
        start, stop = norm.inverse(np.array([-_SHADE, 1 + _SHADE]))
        beyond = (least < start) + 2 * (most > stop)
        return Scale(norm, self.cmap, ("neither", "min", "max", "both")[int(beyond)], self.label)

    def _limited(self, low: float, high: float) -> tuple[float, float]:
        """The user's ends in place of these. An open end never passes the one that is given."""
        start, stop = self._ends
        low = start if start is not None else min(low, high if stop is None else stop)
        return low, stop if stop is not None else max(high, low)


def _quantiles(values: np.ndarray, areas: np.ndarray | None, shares: list[float]) -> np.ndarray:
    weights = None if areas is None or not areas.any() else areas.repeat(values.shape[1])
    return np.quantile(values.ravel(), shares, weights=weights, method="inverted_cdf")


def _span(
    values: np.ndarray, areas: np.ndarray | None, start: float | None = None
) -> tuple[float, float]:
    """The range, without a tail that would take more of the scale than all the rest does."""
    least, most = values.min() if start is None else start, values.max()
    if areas is None:
        return least, most
    low, high = _quantiles(values, areas, [_TAIL, 1 - _TAIL])
    width = high - (low := low if start is None else start)
    if width <= _FLOOR * (most - least):  # the tails are all that there is to see
        return least, most
    return low if low - least > width else least, high if most - high > width else most


def _parted(low: float, high: float) -> tuple[float, float]:
    """Ends far enough apart that a constant does not show its rounding."""
    if high - low > 1e-12 * max(abs(low), abs(high)):
        return low, high
    return (low - abs(low) / 10, high + abs(high) / 10) if high else (0.0, 1.0)
