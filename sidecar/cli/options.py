"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from sidecar.replay.formats import Format

ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", envvar="SIDECAR_CONFIG", help="The settings, in YAML.")
]
UpstreamUrl = Annotated[str | None, typer.Option(metavar="URL", help="The cluster, such as http://127.0.0.1:9200.")]
LogPath = Annotated[
    Path, typer.Argument(metavar="LOG", help="A query log, also compressed; - for a pipe; or the sidecar's state_dir.")
]
LogFormat = Annotated[
    Format,
    typer.Option("--format", metavar="NAME", help=f"The log's format, if it is guessed wrongly: {', '.join(Format)}."),
]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The log's encoding, such as cp1251.")]
FirstPage = Annotated[int, typer.Option(min=0, max=1, metavar="0|1", help="What the log calls the first page.")]
RepeatsArePages = Annotated[
    bool, typer.Option("--repeats-are-pages", help="Take a user's immediate repeat for the next page.")
]
IndexName = Annotated[str | None, typer.Option(metavar="NAME", help="The index to search, in place of the log's.")]
FieldName = Annotated[str | None, typer.Option(metavar="NAME", help="Send the words as a `match` on this field.")]
TemplateFile = Annotated[Path | None, typer.Option(metavar="FILE", help='A search body with "{{query}}" in it.')]
AsJson = Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")]
ReportFile = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a report with plots.")]
