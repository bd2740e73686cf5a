"""What keeps a template from being composed on its index, whatever its words."""

from sidecar.controls.attempts import Attempt
from sidecar.query.facets import columns_of
from sidecar.query.parts import MAX_HITS
from sidecar.query.shapes import Shapeless


def obstacle_of(attempt: Attempt) -> str:
    """Empty if nothing does."""
    resolution, parts = attempt.token.resolution, attempt.parts
    if parts.obstacle:
        return parts.obstacle
    if not attempt.lookup.watch.rules.composition:
        return "`composition.enabled` is off"
    if len(resolution.indices) != 1 or resolution.is_routed:
        return "it searches several indices, or an alias that routes"
    schema, settings, body = resolution.indices[0].schema, attempt.token.settings, attempt.lookup.search.body
    may_skip_shards = schema.shards > (1 if schema.is_read_only else settings.skips_above)
    if may_skip_shards and (resolution.alias_definitions or b'"bool":' in body):
        return "the engine may skip some of the index's shards"
    if (
        not attempt.window.size
        and attempt.token.may_search_concurrently
        and not attempt.lookup.search.template.is_count
    ):
        return "`size: 0` under concurrent segment search, which may add `terminated_early`"
    if attempt.baseline.phases is None:
        return "the engine's answers have members that are not known here"
    if parts.highlight is not None and attempt.window.size > MAX_HITS:
        return f"it asks for more than {MAX_HITS} highlighted hits"
    if len(body) > settings.max_query_length:
        return "it may be longer than the engine allows"
    try:
        if attempt.text_fields and (parts.collecting.facets or parts.collecting.sort):
            columns_of(parts.collecting.facets, parts.collecting.sort, schema)
    except Shapeless as reason:
        return str(reason)
    return ""
