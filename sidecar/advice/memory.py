"""Hit ratio against memory, for each eviction policy."""

from collections.abc import Callable, Sequence
from statistics import median

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.eviction import Traits
from sidecar.eviction.simulator import Access, simulate, unbounded
from sidecar.results.cache import PARSED_SHARE
from sidecar.results.entries import ENTRY_OVERHEAD
from sidecar.telemetry import plots

# The recommended size is the smallest that gets this share of the hits that any size would.
_ENOUGH = 0.95
_MAX_SIZES = 7
_BAR = 20


def trace_of(traffic: Traffic, answer_bytes: int) -> list[Access]:
    """A log knows a search's cost only from its misses, so the least of those stands for all."""
    costs: dict[bytes, float] = {}
    for search in traffic.asked:
        if seconds := search.engine_seconds:
            costs[search.key] = min(seconds, costs.get(search.key, seconds))
    usual = median(costs.values() or [1.0])
    return [
        Access(
            search.key,
            ENTRY_OVERHEAD + (search.answer_bytes or answer_bytes),
            Traits(costs.get(search.key, usual), search.words, search.user),
        )
        for search in traffic.asked
    ]


def sizes_for(trace: Sequence[Access]) -> list[int]:
    """In MB, doubling up to one that holds everything."""
    everything = sum({access.key: access.size for access in trace}.values()) * 1.25
    top = int(everything / 2**20).bit_length()
    return [1 << power for power in range(max(top + 1 - _MAX_SIZES, 0), top + 1)]


def advise_memory(trace: Sequence[Access], policies: Sequence[str], advance: Callable[[], None]) -> Topic:
    sizes, ceiling = sizes_for(trace), unbounded(trace).hit_ratio
    ratios: dict[str, list[float]] = {policy: [] for policy in policies}
    for policy, each in ratios.items():
        for size in sizes:
            each.append(simulate(policy, trace, int(size * 2**20 * (1 - PARSED_SHARE)), in_bytes=True).hit_ratio)
            advance()
    ours = ratios["features"]
    best = next((at for at, ratio in enumerate(ours) if ratio >= _ENOUGH * ceiling), len(sizes) - 1)
    rows = [
        [
            f"{size:,} MB",
            *(f"{each[at]:.1%}" for each in ratios.values()),
            "#" * round(_BAR * ours[at] / (ceiling or 1)),
        ]
        for at, size in enumerate(sizes)
    ]
    series = {policy: [(size, 100 * r) for size, r in zip(sizes, each, strict=True)] for policy, each in ratios.items()}
    return Topic(
        name="results",
        title="Result cache: hits in the log's second half, from cold, with no writes",
        figures={"sizes_mb": sizes, "hit_ratios": ratios, "unbounded": ceiling, "recommended_mb": sizes[best]},
        table=[["memory", *policies, ""], *rows],
        findings=[
            f"No cache of whole answers can pass {ceiling:.1%}. "
            f"Recommended: {sizes[best]:,} MB, which gets {ours[best]:.1%}."
        ],
        settings={"memory": f"{sizes[best]}MB"},
        plot=plots.lines(series, "results.memory, MB", "% hits", log_x=True),
    )
