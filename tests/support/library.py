"""A seeded corpus with a skewed vocabulary, short texts, and therefore many ties."""

import random

WORDS = """the of river running stone garden runs light harbour winter glass forest engine paper copper violin meadow
lantern café orchard thunder saddle quartz ember falcon 東京""".split()
MAPPINGS = {
    "properties": {
        "title": {"type": "text"},
        "body": {"type": "text"},
        "prose": {"type": "text", "analyzer": "english"},
        "shelf": {"type": "keyword"},
        "year": {"type": "integer"},
        "fame": {"type": "rank_feature"},
    }
}


def words(rng, count):
    return " ".join(rng.choices(WORDS, weights=[1 / rank for rank in range(1, len(WORDS) + 1)], k=count))


def document(rng):
    body = " ".join(
        f"{words(rng, rng.randint(2, 9)).capitalize()} <&> it's{rng.choice('..!')}" for _ in range(rng.randint(1, 6))
    )
    facts = {"shelf": rng.choice("abc"), "year": rng.randint(2000, 2009), "fame": rng.randint(1, 5)}
    return {"title": words(rng, rng.randint(1, 3)), "body": body, "prose": body} | facts


def documents(count=300, seed=1):
    rng = random.Random(seed)
    return {f"é{n}": document(rng) for n in range(count)}
