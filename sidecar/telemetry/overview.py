"""The top of the status page: what an operator looks for first."""

from collections.abc import Sequence
from itertools import pairwise
from math import sqrt

from sidecar.telemetry.metrics import VERSION
from sidecar.telemetry.plots import Points
from sidecar.telemetry.samples import Sample

_OUTCOMES = ("hit", "partial", "miss", "stale", "bypass")
_LATENCIES = {"through the sidecar": "search_duration_seconds", "the engine's own": "engine_search_duration_seconds"}
# The last minute's searches fail if more than this share of them gets an error.
_RECENT_SECONDS, _FAILING = 60, 0.05
# How far engine time has overstated a saving, as a share of direct. It is in whole milliseconds, and misses compiling.
_ROUGHNESS = 0.15
# Before so many, a saving rests on the first answers of a cold engine, and on too few control searches for a margin.
_FIRST_SEARCHES = 100


def alarms(samples: Sequence[Sample], why_unready: str | None) -> list[str]:
    """The worst first."""
    now, failures = samples[-1], _recent_failures(samples)
    nodes, targets = now("upstream_nodes_down"), now("unreadable_targets")
    is_down = why_unready not in (None, "draining")
    said = {
        f"The engine is down: {why_unready}. Searches fail, unless an old answer may stand in.": is_down,
        f"Searches fail: the engine has lately answered {failures}.": failures,
        "The sidecar is stopping.": why_unready == "draining",
        f"{nodes:.0f} of the engine's nodes do not answer.": nodes and not is_down,
        "An answer has differed from the engine's. The log says which.": now("verifications_total", result="mismatch"),
        f"{targets:.0f} indices cannot be polled, and get no hits. Run `sidecar check`.": targets and not is_down,
        "The last reload was refused, and a restart would fail. The log says why.": now("config_is_bad"),
    }
    return [text for text, holds in said.items() if holds]


def _recent_failures(samples: Sequence[Sample]) -> str:
    """Empty unless they are many."""
    now = samples[-1]
    since = next((each for each in reversed(samples) if now.at - each.at > _RECENT_SECONDS), Sample(()))
    earlier = _search_errors(since)
    errors = {status: count - earlier.get(status, 0) for status, count in _search_errors(now).items()}
    searches = now("searches_total") - since("searches_total")
    if sum(errors.values()) <= _FAILING * searches:
        return ""
    return ", ".join(f"{count:,.0f} of {searches:,.0f} with {status}" for status, count in errors.items() if count)


def _search_errors(sample: Sample) -> dict[str, float]:
    answers = dict(sample.by("engine_responses_total", "kind", "status"))
    return {name[-3:]: count for name, count in answers.items() if name.startswith("search") and name[-3:] >= "400"}


def identity(samples: Sequence[Sample], why_unready: str | None, uptime: float) -> str:
    minutes, memory = int(uptime // 60), samples[-1]("process_resident_memory_bytes") / 2**20
    spelt = (
        f"{minutes // 1440} d {minutes // 60 % 24} h" if minutes >= 1440 else f"{minutes // 60} h {minutes % 60} min"
    )
    facts = [f"Version {VERSION}, up for {spelt if minutes else f'{uptime:.0f} s'}."]
    facts += ["The engine answers."] * (why_unready is None and not _recent_failures(samples))
    return " ".join(facts + [f"Resident memory is {memory:,.0f} MB."] * bool(memory))


def headlines(now: Sample, counted: str, *, is_shadow: bool) -> list[tuple[str, str]]:
    searches, checks = now(counted), now("verifications_total")
    tiles = [
        (f"{searches:,.0f}", "searches"),
        (f"{now(counted, outcome='hit') / (searches or 1):.0%}", "needed no engine request"),
        (f"{now('verifications_total', result='mismatch'):,.0f}", f"mismatches in {checks:,.0f} answers checked"),
    ]
    return tiles if is_shadow else [*tiles[:2], _saving(now), tiles[2]]


def _saving(now: Sample) -> tuple[str, str]:
    """None is claimed that chance, or the roughness of engine time, could explain."""
    direct, actual = now("engine_direct_seconds_total"), now("engine_actual_seconds_total")
    if not direct:
        return "none yet", "engine time saved"
    margin = 2 * sqrt(now("engine_direct_variance_total"))
    figure = f"{abs(1 - actual / direct):.0%} {'less' if actual <= direct else 'more'}"
    is_early = now("searches_total") < _FIRST_SEARCHES
    is_unclear = actual <= direct and (is_early or actual > direct - margin - _ROUGHNESS * direct)
    estimate = f"{direct:,.1f}\N{NBSP}±\N{NBSP}{margin:,.1f}\N{NBSP}s"
    return "unclear" if is_unclear else figure, f"engine time: {actual:,.1f}\N{NBSP}s, against {estimate} without it"


def latencies(samples: Sequence[Sample]) -> list[list[str]]:
    """Since the oldest sample, if the engine has answered any search in that time."""
    now, since = samples[-1], samples[0]
    is_recent = all(now.percentile(name, 50, since) is not None for name in _LATENCIES.values())
    rows = [["the last ten minutes" if is_recent else "since the start", "p50", "p99"]]
    for label, name in _LATENCIES.items():
        values = (now.percentile(name, percent, since if is_recent else None) for percent in (50, 99))
        rows.append([label, *("" if each is None else f"{1000 * each:,.1f} ms" for each in values)])
    return rows


def errors(now: Sample) -> list[list[str]]:
    counts = {
        **{f"searches that the engine answered with {status}": count for status, count in _search_errors(now).items()},
        "requests that got the sidecar's own 429, 502 or 504": now("upstream_errors_total"),
        "polls that failed": now("polls_total", result="failed"),
        "faults in the sidecar, where the engine answered instead": now("faults_total"),
    }
    return [["since the start", "count"], *([label, f"{count:,.0f}"] for label, count in counts.items())]


def rates(samples: Sequence[Sample], counted: str) -> dict[str, Points]:
    def rate(old: Sample, new: Sample, outcome: str) -> float | None:
        if new(counted) <= old(counted) or new.at <= old.at:
            return None
        return max(new(counted, outcome=outcome) - old(counted, outcome=outcome), 0) / (new.at - old.at)

    steps = list(pairwise(samples))
    return {
        each: [(samples[0].at, None), *((new.at, rate(old, new, each)) for old, new in steps)] for each in _OUTCOMES
    }


def medians(samples: Sequence[Sample]) -> dict[str, Points]:
    def median(old: Sample, new: Sample, name: str) -> float | None:
        seconds = new.percentile(name, 50, old)
        return None if seconds is None else 1000 * seconds

    return {
        label: [(samples[0].at, None), *((new.at, median(old, new, name)) for old, new in pairwise(samples))]
        for label, name in _LATENCIES.items()
    }
