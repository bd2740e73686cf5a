"""The demo's end: the engine and the sidecar answer the same new searches, and both are measured as `replay` does."""

import random
import re
from collections import Counter

import uvloop

from sidecar.demo import factbook
from sidecar.demo.processes import RunningSidecar
from sidecar.demo.stage import INDEX, console, search_for
from sidecar.query.messages import Request
from sidecar.query.strict_json import encode
from sidecar.replay.conclusions import verdict_of
from sidecar.replay.driver import Load, Server, open_session
from sidecar.replay.logged import search_of
from sidecar.replay.run import Replay
from sidecar.telemetry import terminal

_WORDS = 200
_WARM_UP = 400
_MEASURED = 800


def race(engine_url: str, sidecar: RunningSidecar) -> bool:
    """Whether every answer agreed."""
    console.print(
        f"\nA race: {_MEASURED} highlighted searches that neither has seen, after {_WARM_UP} to warm up.", style="bold"
    )
    console.print(
        f"  Each has three to six of the corpus's {_WORDS} commonest words. They take turns, one search at a time."
    )
    replay = uvloop.run(_replayed(engine_url, sidecar))
    ours, theirs = replay.measured.summary(), replay.direct.summary()
    rows = [["", "mean latency, ms", "engine CPU, ms", "sidecar's CPU, ms"]]
    for name, each in (("  the engine alone", theirs), ("  through the sidecar", ours)):
        figures = (each.latency_ms["mean"], each.engine_cpu_ms_per_request, each.own_cpu_ms_per_request) if each else ()
        rows.append([name, *("" if figure is None else f"{figure:.2f}" for figure in figures)])
    console.print(terminal.table(rows))
    console.print(" ", verdict_of(ours, theirs, mismatches=replay.verdicts.mismatches, is_sound=not replay.unanswered))
    return not replay.verdicts.mismatches


async def _replayed(engine_url: str, sidecar: RunningSidecar) -> Replay:
    async with open_session() as session:
        target, engine, admin = (Server(url, session) for url in (sidecar.url, engine_url, sidecar.admin_url))
        replay = Replay(target, engine, admin, Load(1), lambda: None)
        await replay.run(_searches(), _WARM_UP, _WARM_UP)
    return replay


def _searches() -> list[Request]:
    counts = Counter(word for each in factbook.passages() for word in re.findall(r"[a-z]+", each["body"].lower()))
    rng, words = random.Random(1), [word for word, _ in counts.most_common(_WORDS)]
    texts = (" ".join(rng.sample(words, rng.randint(3, 6))) for _ in range(_WARM_UP + _MEASURED))
    return [search_of(INDEX, encode(search_for(text, highlights=True))) for text in texts]
