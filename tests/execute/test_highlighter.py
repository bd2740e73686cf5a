"""The highlighter by itself, against the engine's. `HIGHLIGHTED_SEARCHES` makes the comparison longer."""

import os
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar.execute.highlighter import token_rules
from sidecar.execute.highlighter.options import Cut, Options, options_of
from sidecar.execute.highlighter.page import highlight
from sidecar.execute.highlighter.vocabulary import Vocabulary, _insert_all
from sidecar.query.analysis import analysis_request, read_analysis
from tests.support import prose

SEARCHES = int(os.environ.get("HIGHLIGHTED_SEARCHES", 60))
pytestmark = [pytest.mark.differential, pytest.mark.not_on("elasticsearch")]


def analysed(engine, analyzer, words):
    return read_analysis(words, engine.ok("POST", "/_analyze", analysis_request(analyzer, words)).body)


def local_fragments(engine, analyzer, vocabulary, texts, terms, options):
    found = highlight(texts, terms, options, vocabulary)
    if words := sorted(found.new_tokens | found.new_runs):
        tokens = analysed(engine, analyzer, words)
        vocabulary.learn(
            [(w, [token.term for token in each]) for w, each in zip(words, tokens, strict=True)],
            found.new_runs,
            1 << 20,
        )
        found = highlight(texts, terms, options, vocabulary)
    return found.fragments


@pytest.mark.parametrize(("analyzer", "most_refused"), [("standard", 0.35), ("english", 0.45)])
def test_fragments_are_the_engines_or_refused(engine, make_index, analyzer, most_refused):
    rng, vocabulary = random.Random(SEARCHES), None if analyzer == "standard" else Vocabulary()
    values = [[prose.text(rng, rng.choice([5, 40, 150])) for _ in range(rng.choice([1, 1, 3]))] for _ in range(400)]
    values[::10] = [[prose.long_text(rng)] for _ in values[::10]]
    mappings = {"properties": {"body": {"type": "text", "analyzer": analyzer}}}
    index, compared, refused = make_index(None, {n: {"body": v} for n, v in enumerate(values)}, mappings), 0, 0
    for _ in range(SEARCHES):
        words, asked, numbers = prose.query(rng), prose.options(rng), rng.sample(range(len(values)), 50)
        query = {"bool": {"should": {"match": {"body": words}}, "filter": {"ids": {"values": list(map(str, numbers))}}}}
        body = {"query": query, "size": 50, "_source": False, "highlight": asked | {"fields": {"body": {}}}}
        response = engine.search(index, body)
        terms = list({token.term for tokens in analysed(engine, analyzer, words.split()) for token in tokens})
        texts = ["\0".join(values[number]) for number in numbers]
        ours = local_fragments(engine, analyzer, vocabulary, texts, terms, options_of(asked))
        if response.status != 200:  # Some texts make it fail.
            assert None in ours, response.body
            continue
        engines = {int(hit["_id"]): hit.get("highlight", {}).get("body", []) for hit in response.json["hits"]["hits"]}
        for number, text, fragments in zip(numbers, texts, ours, strict=True):
            assert fragments is None or fragments == engines[number], (text, terms, asked)
        compared, refused = compared + len(ours), refused + ours.count(None)
    print(f"{compared} compared, {refused} refused")
    assert compared > 40 * SEARCHES and refused < most_refused * compared


def test_an_unknown_character_far_from_every_match_refuses_nothing():
    text = "It is \U00012000 in old signs. " + "Some words go by. " * 20 + "A river runs. Some go on."
    assert highlight([text], ["river"], Options(fragment_size=20)).fragments == [["A <em>river</em> runs."]]


def test_every_known_character_joins_and_splits_tokens_as_in_the_engine(engine):
    known = [chr(code) for code, kind in enumerate(token_rules.CLASSES.tolist()) if kind and code > 32]
    sample = [each for place, each in enumerate(known) if not 0x3500 < ord(each) < 0xD700 or not place % 50]
    whole = Options("[", "]", cut=Cut.WHOLE_VALUE)
    pictographs = {each for each in sample if token_rules.CLASSES[ord(each)] == token_rules.PICTOGRAPH}
    odd = set()
    for start in range(0, len(sample), 400):
        characters = sample[start : start + 400]
        texts = [f"a{c}b!1{c}2!ア{c}イ!a.{c}b!1,{c}2!東{c}東!{c}x!_{c}!" for c in characters]
        for character, text, tokens in zip(characters, texts, analysed(engine, "standard", texts), strict=True):
            tokens = [token for token in tokens if character not in pictographs or token.term != character]
            expected = text
            for token in reversed(tokens):
                expected = f"{expected[: token.start]}[{expected[token.start : token.end]}]{expected[token.end :]}"
            if highlight([text], list({token.term for token in tokens}), whole).fragments != [[expected]]:
                odd.add(f"{ord(character):x}")
    assert len(sample) > 5000
    assert not odd, " ".join(sorted(odd))


_characters = st.sampled_from("ab .!'\0<_1\u0301\U0001f600東") | st.characters(codec="utf-8")
_texts = st.text(_characters, max_size=60)
_terms = st.sets(st.sampled_from(["a", "b", "ab", "東", ""]) | _texts, max_size=4)
_sizes, _flags = st.sampled_from([0, 1, 2, 9, 1 << 30]), st.booleans()
_tags = st.text("<é", max_size=200)
_options = st.builds(Options, _tags, _tags, _flags, st.sampled_from(Cut), _sizes, _sizes, _flags, _sizes, _sizes)


@settings(max_examples=300)
@given(st.lists(_texts, max_size=4), _terms, _options, _flags)
def test_no_text_takes_the_kernel_outside_its_arrays(texts, terms, options, has_vocabulary):
    """Every index in it is checked, and one that is outside raises `IndexError`."""
    vocabulary = Vocabulary(2) if has_vocabulary else None
    found = highlight(texts, list(terms), options, vocabulary)
    if vocabulary is not None:
        vocabulary.learn([(word, [word]) for word in found.new_tokens | found.new_runs], found.new_runs, 4096)
        found = highlight(texts, list(terms), options, vocabulary)
    assert len(found.fragments) == len(texts)


def test_an_index_outside_an_array_would_be_noticed():
    with pytest.raises(IndexError):
        _insert_all(Vocabulary().slots, np.frombuffer(b"a\0", np.uint16), np.array([0, 1, 9]), np.zeros(1, np.int64))
