"""Line plots as inline SVG. They are simple enough not to make every install carry a plotting library."""

import math
from collections.abc import Mapping, Sequence
from html import escape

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

Points = Sequence[tuple[float, float]]


def lines(series: Mapping[str, Points], x_label: str, y_label: str, *, log_x: bool = False) -> str:
    every = [point for points in series.values() for point in points] or [(1, 0)]
    xs = sorted({x for x, _ in every})
    x_ticks = xs[:: 1 + len(xs) // 10] if log_x else _ticks(min(xs[0], 0), xs[-1])
    y_ticks = _ticks(0, max(y for _, y in every))
    scale = math.log if log_x else float
    low, high = scale(min(x_ticks[0], xs[0])), scale(max(x_ticks[-1], xs[-1]))

    def left(x: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (scale(x) - low) / (high - low or 1), 1)

    def top(y: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * y / y_ticks[-1], 1)

    parts = [_text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, x_label, "middle"), _text(_LEFT, 12, y_label, "start")]
    parts += [_text(left(x), _BOTTOM + 17, f"{x:,.10g}", "middle") for x in x_ticks]
    for y in y_ticks:
        parts.append(f'<path d="M{_LEFT} {top(y)}H{_RIGHT}" stroke="#e1e5ea"/>')
        parts.append(_text(_LEFT - 6, top(y) + 4, f"{y:,.10g}", "end"))
    for number, (name, points) in enumerate(series.items()):
        pen = f'fill="none" stroke="{_COLOURS[number % len(_COLOURS)]}" stroke-width="2"'
        parts.append(f'<polyline points="{" ".join(f"{left(x)},{top(y)}" for x, y in points)}" {pen}/>')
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


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="#444">{escape(text)}</text>'
