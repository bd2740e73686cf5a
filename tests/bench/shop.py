"""A shop: a search box with facets, category pages and autocomplete. Most writes change a price or the stock."""

from itertools import count

from tests.bench.generating import Draws, Generated, excerpt, index_of
from tests.bench.workloads import Search

_INDEX, _PAGE = "products", 24
_COLOURS = ("black", "white", "blue", "red", "green", "grey", "brown", "yellow")
_SIZES = ("XS", "S", "M", "L", "XL")
_ORDERS = (("popularity", "desc"), ("price", "asc"), ("created", "desc"))
_SYNONYMS = "film, movie; car, auto, automobile; tv, television; photo, picture; song, track; kid, child; "
_SYNONYMS += "college, university; usa, united states; nyc, new york city; uk, united kingdom; wifi => wireless"


def _analyzer(*middle, tokenizer="standard", before=(), **more):
    return {"tokenizer": tokenizer, "filter": [*before, "lowercase", "asciifolding", *middle], **more}


def _text(analyzer, search_analyzer="search_box"):
    return {"type": "text", "analyzer": analyzer, "search_analyzer": search_analyzer}


_ANALYSIS = {
    "analyzer": {
        "product_name": _analyzer("light_stems", tokenizer="whitespace", before=("word_parts", "flatten_graph")),
        "markup": _analyzer("light_stems", char_filter=["html_strip"]),
        "search_box": _analyzer("same_meaning", "light_stems"),
        "beginnings": _analyzer("up_to_15"),
    },
    "filter": {
        "word_parts": {"type": "word_delimiter_graph", "preserve_original": True, "catenate_all": True},
        "same_meaning": {"type": "synonym_graph", "synonyms": _SYNONYMS.split("; ")},
        "light_stems": {"type": "stemmer", "language": "light_english"},
        "up_to_15": {"type": "edge_ngram", "min_gram": 1, "max_gram": 15},
    },
}
_FIELDS = {
    "name": _text("product_name") | {"fields": {"typed": _text("beginnings", "standard")}},
    "description": _text("markup"),
    **dict.fromkeys(("brand", "category", "colour"), "keyword"),
    **dict.fromkeys(("number", "popularity"), "integer"),
    "price": "float",
    "in_stock": "boolean",
    "created": "date",
    "variants": {"type": "nested", "properties": {"size": {"type": "keyword"}, "stock": {"type": "integer"}}},
}
_BY_SIZE = {"terms": {"field": "variants.size"}, "aggs": {"products": {"reverse_nested": {}}}}
_FACETS = {
    **{name: {"terms": {"field": name, "size": size}} for name, size in (("brand", 10), ("colour", 20))},
    "price": {"range": {"field": "price", "ranges": [{"to": 25}, {"from": 25, "to": 100}, {"from": 100}]}},
    "variants": {"nested": {"path": "variants"}, "aggs": {"sizes": _BY_SIZE}},
}


class Shop(Generated):
    log, searches_a_second, writes_a_second, warm_up = "trec-2005", 50, 5, 15_000

    def __init__(self, data, scale):
        super().__init__(data, scale)
        self.indices = {_INDEX: index_of(_FIELDS, analysis=_ANALYSIS)}

    def documents(self):
        draws = Draws(1)
        return ((_INDEX, number, _product(number, each, draws)) for number, each in enumerate(self.articles))

    def searches(self):
        draws, queries = Draws(2), self.queries()
        while True:
            (kind,) = draws.choices(("text", "category", "autocomplete"), (48, 40, 12))
            if kind == "autocomplete":
                bodies = _while_typing(self.articles[draws.skewed(len(self.articles), 0.9)]["title"].lower(), draws)
            elif kind == "text":
                options = {"fields": ["name^3", "description"], "minimum_should_match": "2<75%"}
                bodies = _visit([{"multi_match": {"query": next(queries), **options}}], [], draws)
            else:
                sort = [dict([_ORDERS[draws.skewed(len(_ORDERS))]]), {"number": "asc"}]
                bodies = (
                    each | {"sort": sort} for each in _visit([], [{"term": {"category": _category(draws)}}], draws)
                )
            yield from (Search(kind, _INDEX, body) for body in bodies)

    def writes(self):
        draws = Draws(3)
        for unused_number in count(len(self.articles)):
            (kind,) = draws.choices(("price", "in_stock", "description", "new", "gone"), (45, 45, 3, 5, 2))
            product = _product(unused_number, draws.choice(self.articles), draws)
            existing = {"_index": _INDEX, "_id": draws.skewed(len(self.articles), 0.5)}
            if kind == "new":
                yield [{"index": existing | {"_id": unused_number}}, product]
            elif kind == "gone":
                yield [{"delete": existing}]
            else:
                yield [{"update": existing}, {"doc": {kind: product[kind]}}]


def _product(number, article, draws):
    sizes = draws.sample(_SIZES, draws.randint(1, 3))
    return {
        "number": number,
        "name": article["title"],
        "description": f"<p><b>{excerpt(article, 5)}</b> {excerpt(article, 75, 5)}</p>",
        "brand": _brand(draws),
        "category": _category(draws),
        "colour": _COLOURS[draws.skewed(len(_COLOURS))],
        "price": round(draws.lognormvariate(3.8, 0.9)) + 0.99,
        "in_stock": draws.happens(0.9),
        "popularity": min(int(10 * draws.paretovariate(1.1)), 1_000_000),
        "created": draws.date_within(2020, 6),
        "variants": [{"size": size, "stock": draws.randrange(10)} for size in sizes],
    }


def _brand(draws):
    return f"brand-{draws.skewed(400, 0.8)}"


def _category(draws):
    return f"category-{draws.skewed(120, 0.7)}"


def _visit(scored, filters, draws):
    """After each page the visitor turns to the next, adds a filter, or leaves."""
    page, action = 0, None
    while action != "leave":
        query = {"bool": {"must": scored, "filter": [*filters, {"term": {"in_stock": True}}]}}
        shown = {"_source": ["name", "price", "brand"], "from": page * _PAGE, "size": _PAGE}
        yield {"query": query, "aggs": _FACETS, **shown}
        (action,) = draws.choices(("turn", "filter", "leave"), (15, 25, 60))
        page, filters = (0, [*filters, _filter(draws)]) if action == "filter" else (page + 1, filters)


def _filter(draws):
    match draws.randrange(4):
        case 0:
            return {"term": {"colour": _COLOURS[draws.skewed(len(_COLOURS))]}}
        case 1:
            return {"terms": {"brand": [_brand(draws) for _ in range(draws.randint(1, 3))]}}
        case 2:
            return {"range": {"price": {"gte": draws.randrange(40), "lte": draws.randrange(50, 300)}}}
    available = [{"term": {"variants.size": draws.choice(_SIZES)}}, {"range": {"variants.stock": {"gt": 0}}}]
    return {"nested": {"path": "variants", "query": {"bool": {"filter": available}}}}


def _while_typing(name, draws):
    for text in (name[:length] for length in range(2, draws.randint(3, 8) + 1) if length <= len(name)):
        yield {"query": {"match": {"name.typed": {"query": text, "operator": "and"}}}, "size": 8, "_source": ["name"]}
