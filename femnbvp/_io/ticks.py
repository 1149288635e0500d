"""Ticks on axes of space, whose labels keep apart however short the axis is drawn."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from .._base.checks import Array

# A digit is about so wide, in units of the size of its font.
_DIGIT = 0.64


class SpacedTicks(MaxNLocator):  # type: ignore[misc]
    """Round values, as many as have room at the time of drawing, and at least one."""

    def __init__(self) -> None:
        super().__init__(steps=[1, 2, 5, 10], min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Array:
        low, high = sorted([vmin, vmax])
        span = high - low
        axes = self.axis.axes
        in_3d = axes.name == "3d"
        upright = self.axis.axis_name == ("z" if in_3d else "y")
        # Lengths are in points. An edge of a box in 3D takes a part of the panel's size.
        length = axes.bbox.size[int(upright)] * 72 / axes.figure.dpi * (0.42 if in_3d else 1)
        font = self.axis.get_major_ticks(1)[0].label1.get_fontsize()
        # The labels of two edges of a box would meet at its corner.
        margin = span * (0.08 if in_3d else -1e-9)
        crowded = np.zeros(0)
        for bins in range(6, 0, -1):
            self.set_params(nbins=bins)
            ticks = super().tick_values(low, high)
            ticks = ticks[(low + margin <= ticks) & (ticks <= high - margin)]
            ticks[np.abs(ticks) < 1e-9 * span] = 0
            if len(ticks) < 2:
                ticks = crowded if len(crowded) else ticks
                break
            crowded = ticks
            size = 2 if upright else 1 + _DIGIT * max(len(f"{tick:.10g}") for tick in ticks)
            if (ticks[1] - ticks[0]) / span * length >= size * font:
                return ticks
        if not len(ticks):
            return np.round([(low + high) / 2], 1 - int(np.floor(np.log10(span))))
        # A lone tick tells the size of the body only if it is not 0.
        return ticks[np.abs(ticks).argsort()[-1:]]


def space_ticks(axis: Any) -> None:
    """Give an axis such ticks. Each label is a whole value, since a common factor needs room."""
    if axis.get_scale() == "linear" and axis.isDefault_majloc and axis.isDefault_majfmt:
        axis.set_major_locator(SpacedTicks())
        axis.set_major_formatter(StrMethodFormatter("{x:.10g}"))


def clear_of_ticks(axis: Any) -> None:
    """Move the name of an axis in 3D past its tick labels, which matplotlib does not measure."""
    ticks = axis.get_majorticklocs()
    font = axis.get_major_ticks(1)[0].label1.get_fontsize()
    width = _DIGIT * font * max((len(f"{tick:.10g}") for tick in ticks), default=0)
    # The labels are centred on their places, and the x axis runs nearly along them.
    reach = width * {"x": 0.25, "y": 0.5, "z": 0.6}[axis.axis_name]
    axis.set_tick_params(pad=reach - 4)
    axis.labelpad = 2 * reach - 4
