"""How much of a log composition could answer."""

from collections import Counter

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.execute.streams import stream_metrics


def advise_composition(traffic: Traffic) -> Topic:
    searches = traffic.asked
    iqr, scd, pescd = _stream_metrics(traffic)
    half, asked = len(searches) // 2, set()
    seen: Counter[str] = Counter()
    whole = partly = possible = 0
    for number, search in enumerate(searches):
        if number >= half and search.key not in asked and search.is_composable and not search.has_part_for_engine:
            possible += 1
            new = sum(not seen[word] for word in set(search.words))
            whole += new == 0
            partly += new == 1 and len(set(search.words)) > 1
        asked.add(search.key)
        seen.update(search.words)
    measured = len(searches) - half
    figures = {
        "iqr": iqr,
        "scd": scd,
        "pescd": pescd,
        "composable": whole / measured,
        "one_new_word": partly / measured,
    }
    names = (
        "the same words as another search of its template",
        "made up wholly of the words of others",
        "made up partly of those",
        "second half: no repeat, but all words seen before",
        "second half: one new word, for the engine to supply",
    )
    return Topic(
        name="composition",
        title="Composition",
        figures=dict(figures),
        table=[
            ["measure", "share"],
            *([name, f"{share:.1%}"] for name, share in zip(names, figures.values(), strict=True)),
        ],
        findings=[
            f"Beside the repeats that the result cache serves, up to {possible / measured:.1%} of the searches could "
            f"be composed with no request if the index is held whole, and up to {whole / measured:.1%} if it is too "
            "large for that. There, a new word takes a request for its list. "
            "Either takes some tens of searches between two refreshes."
        ],
    )


def _stream_metrics(traffic: Traffic) -> list[float]:
    """Template by template, since an application may send one text twice, such as to count it and to show it."""
    streams: dict[str, list[frozenset[str]]] = {}
    for search in traffic.asked:
        if search.words:
            streams.setdefault(search.row.key, []).append(frozenset(search.words))
    weighed = [[each * len(stream) for each in stream_metrics(stream)] for stream in streams.values()]
    return [sum(each) / len(traffic.asked) for each in zip([0.0] * 3, *weighed, strict=True)]
