"""The range of a parameter's slider, and the value that each position stands for."""

import math
from typing import NamedTuple

from peerflow.model.values import PerGroup

_REACH = 4
"""A slider ends at this multiple of the parameter's value."""
_SMALLEST = 1e-5
"""The browser's slider rounds every position to 0 if its step is under a tenth of this."""
_FINEST = round(math.log10(_SMALLEST)) - 1
_MOST_DIGITS = 4
"""A slider's steps are fine enough to show its starting value, up to this many significant digits."""


class ParameterSlider(NamedTuple):
    """The browser rounds a position to the step. So the slider starts on a step, which stands for the exact value."""

    label: str
    value: PerGroup
    start: float
    lowest: float
    highest: float
    step: float
    is_factor: bool

    def is_moved(self, position: float) -> bool:
        return abs(position - self.start) > self.step / 2

    def value_at(self, position: float) -> PerGroup:
        if isinstance(self.value, tuple):
            return tuple(position * own for own in self.value)
        return position * self.value if self.is_factor else position


def slider_for(name: str, value: PerGroup) -> ParameterSlider:
    """Return a slider in round steps. It gives a factor if the value differs by group, or is very small."""
    if isinstance(value, tuple):
        return _factor(f"{name} (factor)", value)
    if 0 < abs(value) < _SMALLEST:
        return _factor(f"{name} (factor of {value:.3g})", value)
    highest = float(f"{_REACH * abs(value) or 1:.2g}")
    leading = math.floor(math.log10(abs(value) or highest / _REACH))
    powers = range(leading - 1, max(leading - _MOST_DIGITS, _FINEST - 1), -1)
    power = next((power for power in powers if round(value, -power) == value), powers[-1])
    lowest = -highest if value < 0 else 0.0
    step = float(f"1e{power}")
    return ParameterSlider(f"{name} ({value:.3g})", value, round(value, -power), lowest, highest, step, False)


def _factor(label: str, value: PerGroup) -> ParameterSlider:
    return ParameterSlider(label, value, start=1.0, lowest=0.0, highest=_REACH, step=0.1, is_factor=True)
