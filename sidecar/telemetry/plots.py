"""Line plots as inline SVG. They are simple enough not to make every install carry a plotting library."""

import math
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise

from markupsafe import Markup

from sidecar.telemetry.html import render

_WIDTH, _HEIGHT = 760, 270
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 590, 24, 226

_CLOCK_STEPS = (10, 30, 60, 120, 300, 600, 1800, 3600)

Points = Sequence[tuple[float, float | None]]
"""A point without a value is a gap, across which nothing is drawn."""


def lines(
    series: Mapping[str, Points], x_label: str, y_label: str, *, log_x: bool = False, clock: bool = False
) -> Markup:
    """With `clock`, x is in seconds since the epoch."""
    xs = sorted({x for points in series.values() for x, _ in points}) or [1]
    ys = [y for points in series.values() for _, y in points if y is not None] or [0]
    x_ticks = xs[:: 1 + len(xs) // 10] if log_x else _clock_ticks(xs[0], xs[-1]) if clock else _ticks(0, xs[-1])
    y_ticks = _ticks(min(*ys, 0), max(*ys, 0))
    scale = math.log if log_x else float
    low, high = scale(min(x_ticks[0], xs[0])), scale(max(x_ticks[-1], xs[-1]))

    def left(x: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (scale(x) - low) / (high - low or 1), 1)

    def top(y: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * (y - y_ticks[0]) / (y_ticks[-1] - y_ticks[0]), 1)

    def path_of(points: Points) -> str:
        """A stretch starts with a line of no length, so that a point between two gaps shows too."""
        steps = pairwise([(0.0, None), *points])
        return "".join(
            f"{'L' if before is not None else 'M'}{left(x)} {top(y)}{'h0' * (before is None)}"
            for (_, before), (x, y) in steps
            if y is not None
        )

    spelt = "%H:%M" if all(x % 60 == 0 for x in x_ticks) else "%H:%M:%S"
    frame = {"width": _WIDTH, "height": _HEIGHT, "left": _LEFT, "right": _RIGHT, "top": _TOP, "bottom": _BOTTOM}
    return Markup(
        render(
            "plot.svg",
            x_label=x_label,
            y_label=y_label,
            x_ticks=[(left(x), time.strftime(spelt, time.gmtime(x)) if clock else f"{x:,.10g}") for x in x_ticks],
            y_ticks=[(top(y), f"{y:,.10g}") for y in y_ticks],
            paths={name: path_of(points) for name, points in series.items()},
            **frame,
        )
    )


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers that span the range."""
    high = high if high > low else low + 1
    magnitude = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(factor * magnitude for factor in (1, 2, 5, 10, 20) if (high - low) / (factor * magnitude) <= 6)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _clock_ticks(first: float, last: float) -> list[float]:
    step = next((each for each in _CLOCK_STEPS if (last - first) / each <= 5), _CLOCK_STEPS[-1])
    return [n * step for n in range(math.floor(first / step), math.ceil(last / step) + 1)]
