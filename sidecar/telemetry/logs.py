"""The serving processes' log."""

import logging

from sidecar.config.settings import Log


def set_up_logging(settings: Log) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", force=True)
    logging.getLogger("sidecar").setLevel(settings.level.upper())
