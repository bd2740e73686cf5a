import signal
from typing import Annotated

import typer


def demo(keep: Annotated[bool, typer.Option("--keep", help="Go on serving until Ctrl-C.")] = False) -> None:
    """Start a real OpenSearch and the sidecar on loopback, and compare their answers. Needs a JDK and Maven."""
    from sidecar.demo.tour import run_demo

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not run_demo(keep):
        raise typer.Exit(1)
