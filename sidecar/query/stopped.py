"""The templates of which a client has had a wrong answer. The engine answers them until a reload."""

from collections.abc import Hashable

from sidecar.query.targets import Target
from sidecar.query.templates import Template

_MAX_TEMPLATES = 4096


class StoppedTemplates:
    def __init__(self) -> None:
        self._techniques: dict[tuple[Target, Hashable], str] = {}

    def add(self, template: Template, technique: str) -> None:
        if len(self._techniques) >= _MAX_TEMPLATES:
            del self._techniques[next(iter(self._techniques))]
        self._techniques[template.target, template.kind] = technique

    def technique_of(self, template: Template) -> str | None:
        """The one that was wrong."""
        return self._techniques.get((template.target, template.kind)) if self._techniques else None

    def has_wrong_results(self, template: Template) -> bool:
        """Whether not even the engine's own answers may be kept."""
        return bool(self._techniques) and self.technique_of(template) in ("results", "prefetch")

    def by_target(self) -> list[tuple[str, str]]:
        """Each with its technique."""
        return sorted({(target.expression, technique) for (target, _), technique in self._techniques.items()})

    def clear(self) -> None:
        self._techniques.clear()
