"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", envvar="SIDECAR_CONFIG", help="The settings, in YAML.")
]
UpstreamUrl = Annotated[str | None, typer.Option(metavar="URL", help="The cluster, such as http://127.0.0.1:9200.")]
