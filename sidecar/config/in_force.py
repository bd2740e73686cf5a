"""The settings that a running sidecar goes by, for its operator."""

from functools import reduce

from msgspec import Struct

from sidecar.config.reference import every_setting
from sidecar.config.settings import Settings

_HIDDEN = "**********"


class Reloaded(Struct):
    needs_restart: list[str] = []
    warnings: list[str] = []
    """What the file says in vain."""

    def joined(self, other: "Reloaded") -> "Reloaded":
        return Reloaded(
            list(dict.fromkeys(self.needs_restart + other.needs_restart)),
            list(dict.fromkeys(self.warnings + other.warnings)),
        )


def without_secrets(settings: Settings) -> dict[str, object]:
    """By name. Sizes are in bytes, and durations in seconds."""
    values = settings.model_dump(mode="json")  # That hides every `SecretStr`.
    values["indices"] = {
        name: own.model_dump(mode="json", exclude_unset=True) for name, own in settings.indices.items()
    }
    values["tier"]["identities"] = [
        _HIDDEN for _ in settings.tier.identities
    ]  # A weak password's digest gives it away.
    return {each.name: reduce(dict.__getitem__, each.path, values) for each in every_setting()}
