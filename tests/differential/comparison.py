"""Where an answer differs from the engine's. This shares no code with the sidecar's own check."""

import json
from math import isclose

_SCORE_TOLERANCE = 1e-6


def difference(proxied, direct):
    """A path such as `hits.hits.highlight.body`, or None if they agree. Of an error, only the status counts."""
    if proxied.status != direct.status:
        return "status"
    if direct.status != 200:
        return None
    ours, engines = (_answers(each.body) for each in (proxied, direct))
    if len(ours) != len(engines):
        return "responses"
    for one, other in zip(ours, engines, strict=True):
        if one.get("status") != other.get("status"):
            return "status"
        if "error" not in other and (path := _first_difference(one, other, ())):
            return ".".join(path)
    return None


def _answers(body):
    whole = json.loads(body, object_pairs_hook=_with_repeated_keys)
    answers = whole.get("responses", [whole])
    for answer in answers:
        answer.pop("took", None)
    return answers


def _with_repeated_keys(pairs):
    """A parser would keep only the last value of a key that is written twice."""
    members = {}
    for name, value in pairs:
        while name in members:
            name += " (again)"
        members[name] = value
    return members


def _first_difference(ours, engines, path, score=None):
    """`score` is the engine's for the hit that holds these values. A sort may show it too."""
    if type(ours) is not type(engines):
        return path
    if isinstance(engines, dict):
        if unshared := sorted(ours.keys() ^ engines.keys()):
            return (*path, unshared[0])
        inner = (_first_difference(ours[name], engines[name], (*path, name), engines.get("_score")) for name in engines)
    elif isinstance(engines, list) and len(ours) == len(engines):
        inner = (_first_difference(one, other, path, score) for one, other in zip(ours, engines, strict=True))
    elif isinstance(engines, float) and _is_score(path, engines, score):
        return None if isclose(ours, engines, rel_tol=_SCORE_TOLERANCE) else path
    else:
        return None if ours == engines else path
    return next(filter(None, inner), None)


def _is_score(path, value, score):
    is_shown_by_sort = path == ("hits", "hits", "sort") and value == score
    return is_shown_by_sort or path in (("hits", "max_score"), ("hits", "hits", "_score"))
