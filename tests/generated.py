"""The files, and the tables in the docs, that come from the code. `make docs` writes them."""

import re
from pathlib import Path

from sidecar.config.reference import json_schema, reference_table, sample_file
from sidecar.query.bypass import Reason
from sidecar.telemetry.metrics import Metrics

ROOT = Path(__file__).parent.parent


def generated_files():
    reasons = "| reason | cause and remedy |\n| --- | --- |\n" + "".join(f"| `{r}` | {r.remedy} |\n" for r in Reason)
    tables = {
        "configuration.md": reference_table(),
        "metrics.md": Metrics().reference_table(),
        "guarantees.md": reasons,
    }
    files = {
        ROOT / "plugin_config/sidecar.yml": sample_file(),
        ROOT / "plugin_config/sidecar.schema.json": json_schema(),
    }
    for name, table in tables.items():
        before, after = re.split(r"(?s)(?<=<!-- generated -->\n).*(?=<!-- end -->)", (ROOT / "docs" / name).read_text())
        files[ROOT / "docs" / name] = before + table + after
    return files


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text)
