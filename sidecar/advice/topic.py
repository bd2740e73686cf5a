"""One part of the advice, ready for the terminal, for a page, or for JSON."""

from msgspec import Struct


class Topic(Struct):
    name: str
    title: str
    figures: dict[str, object]
    table: list[list[str]]
    """The first row is the header."""
    findings: list[str]
    settings: dict[str, object] = {}
    """What it recommends for the config section of its name."""
    plot: str = ""
    """As SVG."""
