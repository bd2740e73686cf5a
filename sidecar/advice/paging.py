"""How often a log's users turn the page, and how deep to fetch for them."""

from collections import Counter

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.prefetch.estimates import CostFit
from sidecar.prefetch.model import good_pages
from sidecar.prefetch.shards import chance_of_no_loss, shard_depth

_PAGE, _MOST, _EPSILON, _QUALITY = 10, 10, 0.04, 0.99


def advise_paging(traffic: Traffic, shards: int) -> Topic:
    counts: Counter[str] = Counter()
    ends: dict[tuple[str | None, bytes], int] = {}
    for search in traffic.asked:
        if search.page:
            before = ends.get((search.user, search.series))
            counts["views"] += 1
            counts["turns"] += before is not None and (search.continues or before == search.page.start)
            ends[search.user, search.series] = search.page.end
    p = min(counts["turns"] / (counts["views"] or 1), 0.95)
    costs = CostFit(highlights=False).costs(_PAGE, shards, 0)
    best, rows = good_pages(costs, p, _EPSILON, _MOST), []
    for pages in range(1, max(best + 2, 4)):
        depth = shard_depth(pages * _PAGE, shards, _QUALITY)
        loss = max(1 - chance_of_no_loss(pages * _PAGE, shards, depth), 0)
        rows.append([str(pages), f"{costs.work(pages, p) / costs.work(1, p):.2f}", str(depth), f"{loss:.2%}"])
    finding = f"A page is turned with p = {p:.2f}. The best depth is {best}."
    finding += " The sidecar will learn that by itself." * (best > 1)
    return Topic(
        name="prefetch",
        title=f"Prefetch: pages of {_PAGE} hits with sources, on {shards} shard{'s' * (shards > 1)}",
        figures={"page_turn_probability": p, "pages": best, "shard_depth": shard_depth(best * _PAGE, shards, _QUALITY)},
        table=[["pages at once", "engine work", "hits needed from each shard", "chance that those miss one"], *rows],
        settings={"enabled": best > 1} if counts["turns"] else {},
        findings=[finding if counts["turns"] else "The log shows no page turns, so it says nothing about prefetch."],
    )
