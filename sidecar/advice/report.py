"""The advice, for the terminal and as one HTML file."""

from collections.abc import Sequence

from rich.console import Console

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.telemetry import html, terminal


def notes_on(traffic: Traffic, limit: int) -> list[str]:
    notes = [
        f"{count / traffic.total:.1%} of the searches would bypass ({reason}), and are left out. {reason.remedy}"
        for reason, count in traffic.bypassed.most_common(5)
    ]
    return notes + [f"Only the first {limit:,} requests were read; see --limit."] * (traffic.total >= limit)


def print_advice(topics: Sequence[Topic], notes: Sequence[str], console: Console) -> None:
    for note in notes:
        console.print(f"Note: {note}", soft_wrap=True)
    for topic in topics:
        console.print(f"\n{topic.title}", style="bold")
        console.print(terminal.table(topic.table))
        for finding in topic.findings:
            console.print(finding, soft_wrap=True)


def html_advice(topics: Sequence[Topic], notes: Sequence[str]) -> str:
    parts = list(map(html.paragraph, notes))
    for topic in topics:
        parts += [html.heading(topic.title), *map(html.paragraph, topic.findings), topic.plot, html.table(topic.table)]
    return html.page("Advice", *parts)
