"""What a replay's figures come to, in words."""

from sidecar.replay.measures import Summary

SHORTEST_TELLING_LOG = 5000
"""In searches. The sidecar spends its first thousands on fetching what the later ones are composed from."""
# A smaller difference is within the noise of a run.
_NOISE = 0.1
# By whether any measure gains, and whether any loses.
_JUDGEMENTS = {
    (True, False): "It pays",
    (True, True): "It gains and loses",
    (False, True): "It does not pay",
    (False, False): "It makes no clear difference",
}


def verdict_of(
    target: Summary | None,
    engine: Summary | None,
    *,
    mismatches: int,
    is_sound: bool,
    is_short: bool = False,
    unjudged: int = 0,
) -> str:
    """`is_sound` is false if the run cannot show what the sidecar does, and `is_short` if it may not."""
    if mismatches:
        return f"Do not deploy it: {mismatches:,} answers differed from the engine's."
    if not is_sound or target is None:
        return "This run shows nothing. The warnings say why."
    if engine is None:
        return f"{target.hit_share:.0%} of the searches needed no request to the engine. Add --compare for a verdict."
    latency, cpu, total = target.latency_ms["mean"] / engine.latency_ms["mean"], share_of_cpu(target, engine), None
    facts = [f"searches took {_compared(latency, 'time')}"]
    if cpu is not None and engine.engine_cpu_ms_per_request:
        facts.insert(0, f"the engine used {_compared(cpu, 'CPU')}")
        if target.own_cpu_ms_per_request is not None:
            total = cpu + target.own_cpu_ms_per_request / engine.engine_cpu_ms_per_request
            facts.append(f"the engine and the sidecar together used {_compared(total, 'CPU')}")
    ratios = [each for each in (latency, cpu, total) if each is not None]
    judgement = _JUDGEMENTS[min(ratios) < 1 - _NOISE, max(ratios) > 1 + _NOISE]
    listed = " and ".join(facts) if len(facts) < 3 else f"{facts[0]}, {facts[1]}, and {facts[2]}"
    wrong = f"No answer was wrong, but {unjudged:,} could not be judged." if unjudged else "No answer was wrong."
    return f"{'It is too early to judge' if is_short else judgement} on this log: {listed}. {wrong}"


def on_writes(writes_per_second: float | None, target: Summary | None, *, is_paced: bool) -> str:
    """For which writes the verdict holds. What is saved depends on how many searches come between two refreshes."""
    opening = "The replay sends no writes"
    if writes_per_second is None or target is None:
        return f"{opening}, and cannot read how many its indices took. So it is not known for which rate this holds."
    if not writes_per_second:
        return f"{opening}, and its indices took none. So it is not known whether this holds while they are written to."
    searches = f"{target.requests_per_second:,.0f} searches a second, as in the sidecar's turns"
    rates = f"{writes_per_second:,.3g} writes and {searches}"
    if is_paced:
        return f"{opening}, but its indices took some. This holds for {rates}."
    return (
        f"{opening}, but its indices took some. This holds for {rates}. It is not known whether it holds for fewer "
        "searches: name their real rate with --rate."
    )


def share_of_cpu(target: Summary | None, engine: Summary | None) -> float | None:
    """The engine's behind the target, as a share of what it used alone."""
    if target is None or engine is None or target.engine_cpu_ms_per_request is None:
        return None
    alone = engine.engine_cpu_ms_per_request
    return target.engine_cpu_ms_per_request / alone if alone else None


def still_warming_up(whole: float | None, last_quarter: float | None) -> list[str]:
    """Both are shares of the engine's CPU."""
    if whole is None or last_quarter is None or whole - last_quarter < _NOISE:
        return []
    return [
        "The sidecar was still warming up, and a longer log would show more of what it saves. "
        f"In this one's last quarter, the engine used {_compared(last_quarter, 'CPU')}."
    ]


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
