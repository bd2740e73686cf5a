"""The `sidecar` command. Each subcommand imports its machinery when it runs, so that the others start quickly."""

import io
import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from sidecar.cli.advise import advise
from sidecar.cli.check import check
from sidecar.cli.demo import demo
from sidecar.cli.replay import replay
from sidecar.cli.serve import serve
from sidecar.cli.tier import tier
from sidecar.errors import UserError

app = typer.Typer(
    help="An exact, write-aware cache in front of OpenSearch or Elasticsearch.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"search-sidecar {version('search-sidecar')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")] = False,
) -> None:
    pass


for command in (serve, check, demo, replay, advise):
    app.command()(command)
app.add_typer(tier, name="tier")


def main() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Queries hold any letter, and a terminal may not.
    try:
        app(prog_name="sidecar")
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
