"""The templates of which a client has had a wrong answer. The engine answers them until a reload."""

from collections.abc import Hashable

from sidecar.query.targets import Target
from sidecar.query.templates import Template

_MAX_TEMPLATES = 4096


class StoppedTemplates:
    def __init__(self) -> None:
        self.techniques: dict[tuple[Target, Hashable], str] = {}

    def add(self, template: Template, technique: str) -> None:
        if len(self.techniques) >= _MAX_TEMPLATES:
            del self.techniques[next(iter(self.techniques))]
        self.techniques[template.target, template.kind] = technique

    def technique_of(self, template: Template) -> str | None:
        """The one that was wrong."""
        return self.techniques.get((template.target, template.kind)) if self.techniques else None

    def has_wrong_results(self, template: Template) -> bool:
        """Whether not even the engine's own answers may be kept."""
        return self.technique_of(template) in ("results", "prefetch")

    def by_target(self) -> list[tuple[str, str]]:
        """Each with its technique."""
        return sorted({(target.expression, technique) for (target, _), technique in self.techniques.items()})

    def clear(self) -> None:
        self.techniques.clear()
