"""The `sidecar` command. Each subcommand imports its machinery when it runs, so that the others start quickly."""

import io
import logging
import signal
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
from sidecar.telemetry.terminal import OneLine, printable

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
    context: typer.Context,
    _: Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")] = False,
) -> None:
    if context.invoked_subcommand == "serve":
        # It asks for a reload, but would kill a process that is not ready for it. Threads and workers inherit this.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})


for command in (serve, check, demo, replay, advise):
    app.command()(command)
app.add_typer(tier, name="tier")


def main() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(OneLine())
    logging.basicConfig(handlers=[handler])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Queries hold any letter, and a terminal may not.
    try:
        app(prog_name="sidecar")
    except UserError as error:
        print(*map(printable, str(error).split("\n")), sep="\n", file=sys.stderr)
        sys.exit(2)
