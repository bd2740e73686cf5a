"""Line plots as inline SVG. They are simple enough not to make every install carry a plotting library."""

import math
import time
from collections.abc import Mapping, Sequence
from html import escape
from itertools import pairwise

_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#555555",
    "#882255",
    "#999933",
    "#332288",
)
_WIDTH, _HEIGHT = 760, 270
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 590, 24, 226

_CLOCK_STEPS = (10, 30, 60, 120, 300, 600, 1800, 3600)

Points = Sequence[tuple[float, float | None]]
"""A point without a value is a gap, across which nothing is drawn."""


def lines(series: Mapping[str, Points], x_label: str, y_label: str, *, log_x: bool = False, clock: bool = False) -> str:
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

    parts = [_text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, x_label, "middle"), _text(_LEFT, 12, y_label, "start")]
    spelt = "%H:%M" if all(x % 60 == 0 for x in x_ticks) else "%H:%M:%S"
    for x in x_ticks:
        parts.append(
            _text(left(x), _BOTTOM + 17, time.strftime(spelt, time.gmtime(x)) if clock else f"{x:,.10g}", "middle")
        )
    for y in y_ticks:
        parts.append(f'<path d="M{_LEFT} {top(y)}H{_RIGHT}" stroke="{"#e1e5ea" if y else "#8a949f"}"/>')
        parts.append(_text(_LEFT - 6, top(y) + 4, f"{y:,.10g}", "end"))
    for number, (name, points) in enumerate(series.items()):
        pen = f'fill="none" stroke="{_COLOURS[number % len(_COLOURS)]}" stroke-width="2.5" stroke-linecap="round"'
        parts.append(f'<path d="{path_of(points)}" stroke-linejoin="round" {pen}/>')
        parts.append(f'<path d="M{_RIGHT + 14} {_TOP + 18 * number}h16" {pen}/>')
        parts.append(_text(_RIGHT + 36, _TOP + 18 * number + 4, name, "start"))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}" role="img" '
        f'aria-label="{escape(y_label)} against {escape(x_label)}" font-family="sans-serif" font-size="14">'
        f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="#fff"/>{"".join(parts)}</svg>'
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


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="#444">{escape(text)}</text>'
