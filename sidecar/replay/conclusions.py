"""What a replay's figures come to, in words."""

from sidecar.replay.measures import Summary

SHORTEST_TELLING_LOG = 5000
"""In searches. The sidecar spends its first thousands on fetching what the later ones are composed from."""
# A smaller difference is within the noise of a run.
_NOISE = 0.1


def verdict_of(target: Summary | None, engine: Summary | None, *, mismatches: int, is_sound: bool) -> str:
    """`is_sound` is false if requests got no answer, or none found anything."""
    if mismatches:
        return f"Do not deploy it: {mismatches:,} answers differed from the engine's."
    if not is_sound or target is None:
        return "This run shows nothing. The warnings say why."
    if engine is None:
        return f"{target.hit_share:.0%} of the searches needed no request to the engine. Add --compare for a verdict."
    latency, cpu, total = target.latency_ms["mean"] / engine.latency_ms["mean"], None, None
    facts = [f"searches took {_compared(latency, 'time')}"]
    if engine.engine_cpu_ms_per_request and target.engine_cpu_ms_per_request is not None:
        cpu = target.engine_cpu_ms_per_request / engine.engine_cpu_ms_per_request
        facts.insert(0, f"the engine used {_compared(cpu, 'CPU')}")
        if target.own_cpu_ms_per_request is not None:
            total = cpu + target.own_cpu_ms_per_request / engine.engine_cpu_ms_per_request
            facts.append(f"the engine and the sidecar together used {_compared(total, 'CPU')}")
    ratios = [each for each in (latency, cpu, total) if each is not None]
    gains, loses = min(ratios) < 1 - _NOISE, max(ratios) > 1 + _NOISE
    judgement = {
        (True, False): "It pays on this log",
        (True, True): "It is a trade on this log",
        (False, True): "It does not pay on this log",
        (False, False): "It makes no clear difference on this log",
    }[gains, loses]
    listed = " and ".join(facts) if len(facts) < 3 else f"{facts[0]}, {facts[1]}, and {facts[2]}"
    return f"{judgement}: {listed}. No answer was wrong."


def too_short(searches: int) -> list[str]:
    warning = (
        f"The log has only {searches:,} searches, which is too few to advise from. The sidecar costs before it pays, "
        f"so use {SHORTEST_TELLING_LOG:,} or more, and better ten times that."
    )
    return [warning] * (searches < SHORTEST_TELLING_LOG)


def _compared(ratio: float, what: str) -> str:
    if ratio >= 2:
        return f"{ratio:.1f} times the {what}"
    return f"{abs(1 - ratio):.0%} {'less' if ratio < 1 else 'more'} {what}"
