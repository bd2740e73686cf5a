"""What keeps a template from being composed on its index, whatever its words."""

from sidecar.controls.attempts import Attempt
from sidecar.query.compounds import BoolQuery
from sidecar.query.facets import columns_of
from sidecar.query.parts import MAX_HITS
from sidecar.query.refusal import Obstacle, Refusal


def refusal_of(attempt: Attempt) -> Refusal | None:
    token, parts, search = attempt.token, attempt.parts, attempt.lookup.search
    if parts.refusal is not None:
        return parts.refusal
    if not attempt.lookup.watch.rules.composition:
        return Refusal(Obstacle.SWITCHED_OFF, "`composition.enabled` is off")
    if len(token.resolution.indices) != 1 or token.resolution.is_routed:
        return Refusal(Obstacle.TARGET, "it searches several indices, or an alias that routes")
    schema = token.resolution.indices[0].schema
    may_skip_shards = schema.shards > (1 if schema.is_read_only else token.settings.skips_above)
    if may_skip_shards and (token.resolution.alias_definitions or parts.clauses.has(BoolQuery)):
        return Refusal(Obstacle.ENGINE, "the engine may skip some of the index's shards")
    if not attempt.window.size and token.may_search_concurrently and not search.template.is_count:
        return Refusal(Obstacle.ENGINE, "`size: 0` under concurrent segment search, which may add `terminated_early`")
    if attempt.baseline.phases is None:
        return Refusal(Obstacle.ENGINE, "the engine's answers have members that are not known here")
    if parts.highlight is not None and attempt.window.size > MAX_HITS:
        return Refusal(Obstacle.HIGHLIGHT, f"it asks for more than {MAX_HITS} highlighted hits")
    if len(search.body) > token.settings.max_query_length:
        return Refusal(Obstacle.ENGINE, "it may be longer than the engine allows")
    try:
        if attempt.planner.text_fields and (parts.collecting.facets or parts.collecting.sort):
            columns_of(parts.collecting.facets, parts.collecting.sort, schema)
    except Refusal as refusal:
        return refusal.anew()
    return None


def explained(refusal: Refusal) -> list[str]:
    return [f"Composition does not take it: {refusal}.", refusal.obstacle.remedy]
