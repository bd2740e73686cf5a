"""Where the settings came from, and which of them a running sidecar can change."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

from sidecar.config.loading import load_settings, overridden_lines
from sidecar.config.reference import Setting, every_setting
from sidecar.config.settings import Settings


@dataclass(frozen=True)
class Source:
    file: Path | None
    variables: Mapping[str, str]
    flags: Mapping[str, str | None]

    def load(self) -> Settings:
        return load_settings(self.file, self.variables, self.flags)

    def overridden(self) -> list[str]:
        return overridden_lines(self.file, self.variables, self.flags)

    def reload(self, running: Settings) -> tuple[Settings, list[str]]:
        """The new settings, but with the running values of those that take a restart, and the names of these."""
        new, kept = self.load(), []
        for setting in every_setting():
            if setting.needs_restart and (value := _value(running, setting)) != _value(new, setting):
                new = with_value(new, setting.path, value)
                kept.append(setting.name)
        if new.has_tiers and not running.has_tiers:
            kept.append("tier.enabled")
        return new, kept


def with_value(settings: Settings, path: tuple[str, ...], value: object) -> Settings:
    if len(path) > 1:
        value = getattr(settings, path[0]).model_copy(update={path[1]: value})
    return settings.model_copy(update={path[0]: value})


def _value(settings: Settings, setting: Setting) -> object:
    return reduce(getattr, setting.path, settings)
