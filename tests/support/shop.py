"""A small index with one field of each common kind."""

MAPPINGS = {
    "properties": {
        "title": {"type": "text", "fields": {"raw": {"type": "keyword"}}},
        "body": {"type": "text"},
        "brand": {"type": "keyword"},
        "price": {"type": "double"},
        "stock": {"type": "long"},
        "added": {"type": "date"},
        "when": {"type": "alias", "path": "added"},
        "place": {"type": "geo_point"},
        "fame": {"type": "rank_feature"},
        "hint": {"type": "completion"},
        "offers": {"type": "nested", "properties": {"seller": {"type": "keyword"}, "cost": {"type": "integer"}}},
    }
}
_COLOURS, _THINGS = ("red", "green", "blue"), ("shoes", "shirt", "kettle", "lamp")
DOCUMENTS = {
    str(n): {
        "title": f"{_COLOURS[n % 3]} {_THINGS[n % 4]}",
        "body": f"Buy now this {_COLOURS[n % 3]} {_THINGS[n % 4]}. " + "It is very good. " * (n % 5),
        "brand": ("acme", "zenith")[n % 2],
        "price": 9.5 + n,
        "stock": n,
        "added": f"2024-{n % 12 + 1:02}-15",
        "place": {"lat": 50 + n / 10, "lon": 8},
        "fame": 1 + n % 7,
        "hint": _THINGS[n % 4],
        "offers": [{"seller": "north", "cost": n}, {"seller": "south", "cost": 2 * n}],
    }
    for n in range(24)
}
RED = {"query": {"match": {"title": "red"}}, "size": 30}
PLAIN = {name: {"enabled": False} for name in ("snippets", "composition", "prefetch")}
