"""What keeps a template from being composed on its indices, whatever its words.

The path of a search asks for the first obstacle. `explain`, `check`, `advise` and the status page ask for all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sidecar.controls.attempts import Attempt
from sidecar.execute.hits.views import check_options, view_of
from sidecar.freshness.tokens import ChangeToken, ClusterSettings, Resolution
from sidecar.freshness.watch import Rules
from sidecar.query.binding import binding_of, divided
from sidecar.query.parts import Parts
from sidecar.query.refusal import Obstacle, Refusal, Refusals
from sidecar.query.templates import Search, Template

# Taking more apart would hold the event loop.
_MAX_HIGHLIGHTED = 500
_NO_SLICES = 'Send `PUT _cluster/settings {"persistent": {"search.concurrent_segment_search.mode": "none"}}`.'
_SUGGEST = Refusal(Obstacle.UNSUPPORTED, "`suggest`", "Ask for suggestions only where a search has found nothing.")
HIGHLIGHTER_IS_OFF = Refusal(
    Obstacle.SWITCHED_OFF, "`snippets.highlighter` is off", "Set `snippets: {enabled: true, highlighter: true}`."
)


class Indices(NamedTuple):
    """Those that a search names, with the cluster's settings and the sidecar's."""

    resolution: Resolution
    settings: ClusterSettings
    rules: Rules

    @classmethod
    def of(cls, token: ChangeToken, rules: Rules) -> "Indices":
        return cls(token.resolution, token.settings, rules)


class Obstacles(NamedTuple):
    of_ranking: Sequence[Refusal]
    """Any of these keeps it from being composed."""
    of_parts: Sequence[tuple[str, Refusal]]
    """Each of these parts takes a request of its own."""

    def summary(self) -> dict[str, str]:
        """Each with its remedy."""
        of_parts = {f"{part} ({refusal})": refusal.remedy for part, refusal in self.of_parts}
        return {str(each): each.remedy for each in self.of_ranking} | of_parts


def refusal_of(attempt: Attempt) -> Refusal | None:
    token, lookup = attempt.token, attempt.lookup
    if attempt.baseline.phases is None:
        return Refusal(Obstacle.ENGINE, "the engine's answers have members that are not known here")
    if len(lookup.search.body) > token.settings.max_query_length:
        return Refusal(Obstacle.ENGINE, "it may be longer than the engine allows")
    return next(_of_ranking(lookup.search.template, Indices.of(token, lookup.watch.rules)), None)


def obstacles_of(template: Template, indices: Indices | None) -> Obstacles:
    """Without `indices`, only those in the request itself."""
    found, parts = Refusals(), template.described_parts
    for refusal in _of_ranking(template, indices):
        found.add(refusal)
    of_parts = {(part, str(each)): (part, each) for part, each in _of_parts(parts, indices)} if parts else {}
    return Obstacles(list(found), list(of_parts.values()))


def refusal_of_text(search: Search, indices: Indices) -> Refusal | None:
    """By its syntax and its length. What its words become is not asked."""
    if (parts := search.template.parts) is None:
        return None
    try:
        for schema in indices.resolution.schemas.values():
            binding = binding_of(parts, schema, allows_expensive=indices.settings.allows_expensive)
            binding.planner().plan(search.values, lambda field, text, words, analyzer: words)
    except Refusal as refusal:
        return refusal.anew() if refusal.obstacle is Obstacle.TEXT else None
    return None


def explained(obstacles: Obstacles) -> list[str]:
    lines = [f"Composition does not take it: {each}. {each.remedy}" for each in obstacles.of_ranking]
    return lines + [f"The engine is asked for {part} alone: {each}. {each.remedy}" for part, each in obstacles.of_parts]


def _of_ranking(template: Template, indices: Indices | None) -> Iterator[Refusal]:
    parts, size = template.described_parts, template.window.size if template.window else 0
    if template.refusal is not None:
        yield template.refusal
    if parts is not None and parts.highlight is not None and size > _MAX_HIGHLIGHTED:
        remedy = f'Ask for `"size": {_MAX_HIGHLIGHTED}` at most.'
        yield Refusal(Obstacle.HIGHLIGHT, f"it asks for more than {_MAX_HIGHLIGHTED} highlighted hits", remedy)
    if indices is None:
        return
    resolution, settings, rules = indices
    if not rules.composition:
        yield Refusal(Obstacle.SWITCHED_OFF, "`composition.enabled` is off", "Set `composition: {enabled: true}`.")
    if not resolution.schemas and resolution.obstacle:
        yield Refusal(Obstacle.ENGINE, resolution.obstacle, "Reindex it into a new index with the default routing.")
    if not (size or template.is_count) and (
        settings.may_search_concurrently or any(each.may_search_concurrently for each in resolution.schemas.values())
    ):
        yield Refusal(
            Obstacle.ENGINE, "`size: 0` under concurrent segment search, which may add `terminated_early`", _NO_SLICES
        )
    if parts is None or parts.scoring is None or not resolution.schemas:
        return
    try:
        has_facets, others = _divided(parts, indices)
    except Refusal as refusal:
        yield refusal.anew()
        return
    if not (size or has_facets) and (others or "suggest" in parts.ranked):
        yield next(iter(others.values()), _SUGGEST)


def _divided(parts: Parts, indices: Indices) -> tuple[bool, dict[str, Refusal]]:
    """Whether any facet is computed here, and why each of the other aggregations is not. Raises `Refusal`."""
    allows_expensive, schemas = indices.settings.allows_expensive, indices.resolution.schemas.values()
    facets, others = divided(parts, [binding_of(parts, each, allows_expensive=allows_expensive) for each in schemas])
    return bool(facets), dict(others)


def _of_parts(parts: Parts, indices: Indices | None) -> Iterator[tuple[str, Refusal]]:
    others = {each.name: each.facet for each in parts.collecting.aggregations if isinstance(each.facet, Refusal)}
    if indices is not None and indices.resolution.schemas:
        with Refusals():  # Those keep it from being ranked.
            others |= _divided(parts, indices)[1]
    yield from ((f"the aggregation {name!r}", refusal) for name, refusal in others.items())
    if "suggest" in parts.ranked:
        yield "its `suggest`", Refusal(Obstacle.UNSUPPORTED, "suggestions are not made here", _SUGGEST.remedy)
    if parts.highlight is None:
        return
    of_highlights = Refusals()
    with of_highlights:
        check_options(parts.highlight)
    if indices is not None and not indices.rules.highlighter:
        of_highlights.add(HIGHLIGHTER_IS_OFF)
    for schema in indices.resolution.schemas.values() if indices and parts.scoring is not None else ():
        with of_highlights:
            view_of(parts, schema)
    yield from (("its highlights", each) for each in of_highlights)
