"""The files, and the tables in the docs, that come from the code. `make docs` writes them."""

import ast
import importlib
import re
from pathlib import Path

from sidecar.config.reference import json_schema, reference_table, sample_file
from sidecar.query.bypass import Reason
from sidecar.query.refusal import Obstacle
from sidecar.telemetry.metrics import Metrics

ROOT = Path(__file__).parent.parent


def refusals_table():
    """Every message that the source gives a `Refusal`."""
    messages = {obstacle.name: set() for obstacle in Obstacle}
    for file in (ROOT / "sidecar").rglob("*.py"):
        for node in ast.walk(ast.parse(text)) if "Refusal(" in (text := file.read_text()) else ():
            match node:
                case ast.Call(ast.Name("Refusal"), [ast.Attribute(ast.Name("Obstacle"), kind), message, *_]):
                    parts = message.values if isinstance(message, ast.JoinedStr) else [message]
                    if any(isinstance(part, ast.Constant) and part.value.strip("`") for part in parts):
                        messages[kind].add("".join(_spelt(part, file) for part in parts))
    rows = (
        f"| {each.summary.capitalize()} | {'; '.join(sorted(messages[each.name], key=_letters))} |\n"
        for each in Obstacle
        if each is not Obstacle.NOT_YET
    )
    return "| why | cases |\n| --- | --- |\n" + "".join(rows)


def _spelt(part, file):
    """A limit as its number, and what depends on the search as a word in capitals."""
    if isinstance(part, ast.Constant):
        return part.value
    if (expression := ast.unparse(part.value)).startswith("_MAX"):
        module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
        return f"{getattr(module, expression):,}"
    return "KIND" if expression.endswith("kind") else "REASON" if expression == "failure" else "NAME"


def _letters(message):
    return message.replace("`", "").lower(), message


def generated_files():
    reasons = "| reason | cause and remedy |\n| --- | --- |\n" + "".join(f"| `{r}` | {r.remedy} |\n" for r in Reason)
    tables = {
        "configuration.md": reference_table(),
        "metrics.md": Metrics().reference_table(),
        "guarantees.md": reasons,
        "techniques.md": refusals_table(),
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
