"""Pages that are one file. Each function escapes the text that it is given, and returns markup."""

from collections.abc import Sequence
from html import escape

_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;max-width:74rem;margin:1.5rem auto;padding:0 1rem}
h1{font-size:1.5rem;margin:0 0 .5rem}h2{font-size:1.05rem;margin:1.6rem 0 .4rem}
p{white-space:pre-wrap;overflow-wrap:anywhere;margin:.3rem 0}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;margin:.5rem 0}
th,td{padding:.2rem .9rem .2rem 0;border-bottom:1px solid #e1e5ea;text-align:left;vertical-align:top}
.tiles,.pair{display:flex;flex-wrap:wrap;gap:0 2rem}.pair>div{flex:1 1 24rem;min-width:0}
.tiles div{flex:1;color:#5a6572;margin:.6rem 0}.tiles b{display:block;font-size:1.8rem;color:#1c2430}
.notice{font-size:1.1rem;font-weight:600;padding:.6rem .9rem;border-left:4px solid #0072b2;background:#eef5fa}
.bad{border-color:#b3261e;background:#fcecea}
th{color:#5a6572;font-weight:500}svg{max-width:100%;height:auto}
"""


def page(title: str, *parts: str) -> str:
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    return (
        f'<!doctype html><html lang="en">{head}<style>{_STYLE}</style><h1>{escape(title)}</h1>{"".join(parts)}</html>'
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def notice(text: str, *, is_bad: bool) -> str:
    return f'<p class="notice{" bad" * is_bad}">{escape(text)}</p>'


def tiles(figures: Sequence[tuple[str, str]]) -> str:
    each = "".join(f"<div><b>{escape(figure)}</b>{escape(meaning)}</div>" for figure, meaning in figures)
    return f'<div class="tiles">{each}</div>'


def side_by_side(*markup: str) -> str:
    return '<div class="pair">' + "".join(f"<div>{each}</div>" for each in markup) + "</div>"


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    tags = ["th", *["td"] * (len(rows) - 1)]
    cells = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=True))
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"
