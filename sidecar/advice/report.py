"""The advice, for the terminal and as one HTML file."""

from collections.abc import Sequence

import yaml
from rich.console import Console

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.query.bypass import Reason
from sidecar.replay.conclusions import too_short
from sidecar.telemetry import html, terminal


def notes_on(traffic: Traffic, limit: int) -> list[str]:
    notes = [
        f"{count / traffic.total:.1%} of the searches {_fate_of(reason)}"
        for reason, count in traffic.bypassed.most_common(5)
    ]
    return (
        too_short(traffic.total)
        + notes
        + [f"Only the first {limit:,} requests were read; see --limit."] * (traffic.total >= limit)
    )


def _fate_of(reason: Reason) -> str:
    if reason is Reason.LOOKUP:
        return (
            "read another document, and are left out. The sidecar puts the values of a `terms` lookup in its place, "
            "and may then compose the search. Other lookups bypass."
        )
    return f"would bypass ({reason}), and are left out. {reason.remedy}"


def config_of(topics: Sequence[Topic]) -> str:
    return yaml.safe_dump({topic.name: topic.settings for topic in topics if topic.settings}, sort_keys=False)


def print_advice(topics: Sequence[Topic], notes: Sequence[str], console: Console) -> None:
    for note in notes:
        console.print(terminal.printable(f"Note: {note}"), soft_wrap=True)
    for topic in topics:
        console.print(f"\n{topic.title}", style="bold")
        console.print(terminal.table(topic.table))
        for finding in topic.findings:
            console.print(terminal.printable(finding), soft_wrap=True)
    console.print(f"\n# For your config file:\n{config_of(topics)}", end="")


def html_advice(topics: Sequence[Topic], notes: Sequence[str]) -> str:
    return html.render("advice.html", topics=topics, notes=notes, config=config_of(topics))
