"""The settings as a list, and the documents that are generated from it."""

import json
from collections.abc import Iterator
from typing import NamedTuple

from pydantic import BaseModel

from sidecar.config.settings import IndexSettings, Settings


class Setting(NamedTuple):
    path: tuple[str, ...]
    default: object
    description: str
    needs_restart: bool

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def variable(self) -> str:
        return "SIDECAR_" + "_".join(self.path).upper()

    @property
    def written_default(self) -> str:
        return self.default if isinstance(self.default, str) else json.dumps(self.default)


def every_setting(model: type[BaseModel] = Settings, above: tuple[str, ...] = ()) -> Iterator[Setting]:
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from every_setting(type(field.default), (*above, name))
        else:
            marks = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
            yield Setting((*above, name), field.default, field.description or "", bool(marks.get("restart")))


def sample_file() -> str:
    lines = [
        "# yaml-language-server: $schema=sidecar.schema.json",
        "# Every setting, at its default. Keep only the lines that you change.",
    ]
    section = ""
    for setting in every_setting():
        *above, name = setting.path
        if not above or above[0] != section:
            section = setting.path[0]
            lines += ["", f"{section}:"] if above else [""]
        indent = "  " * len(above)
        lines += [f"{indent}# {setting.description}", f"{indent}{name}: {setting.written_default}"]
    return "\n".join(lines) + "\n"


def json_schema() -> str:
    return (
        json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | Settings.model_json_schema(), indent=1)
        + "\n"
    )


def reference_table() -> str:
    by_index = {setting.path for setting in every_setting(IndexSettings)}
    notes = {s.path: "by index" if s.path in by_index else "restart" * s.needs_restart for s in every_setting()}
    rows = [f"| `{s.name}` | `{s.written_default}` | {notes[s.path]} | {s.description} |" for s in every_setting()]
    return "\n".join(["| setting | default | note | meaning |", "| --- | --- | --- | --- |", *rows]) + "\n"
