import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.execute.hits import rule
from sidecar.execute.hits.supersnippets import (
    best_sentences,
    is_good,
    matches_in,
    style_of,
    updated,
    words_that_may_match,
)
from sidecar.query.analysis import Token
from sidecar.query.clause_reader import read_query


def analysis(word):
    return tuple(Token(match[0].lower(), *match.span()) for match in re.finditer(r"\w+", word))


def matches_of(sentence, terms, is_standard=False):
    return matches_in(words_that_may_match(sentence, terms, is_standard=is_standard), terms, analysis)


@given(st.text("abAİ .\n", max_size=30), st.sets(st.text("ab", min_size=1, max_size=2)))
def test_passing_over_words_that_spell_no_term_loses_no_match(sentence, terms):
    assert matches_of(sentence, terms, is_standard=True) == matches_of(sentence, terms)


def test_a_bin_is_lru_and_evicts_only_when_full():
    assert updated(["a x", "b y"], ["c z"], 3) == ("a x", "b y", "c z")
    assert updated(["a x", "b y", "c z"], ["a x", "d w"], 3) == ("c z", "a x", "d w")


def test_a_similar_sentence_renews_the_stored_one():
    assert updated(["a b c d", "x y"], ["a b c d e"], 5) == ("x y", "a b c d")
    assert len(updated(["a b c"], ["a b c d"], 5)) == 2


def test_the_best_sentences_have_the_most_terms():
    sentences = ["Red.", "Nothing here.", "Red shoes.", "Shoes."]
    matches = {sentence: matches_of(sentence, {"red", "shoes"}) for sentence in sentences}
    assert best_sentences(matches, 2) == (["Red shoes.", "Shoes."], {"red", "shoes"})


def test_two_terms_of_five_are_not_good_unless_the_document_has_no_more():
    assert [is_good(2, 4, None), is_good(2, 5, None), is_good(2, 5, 2), is_good(2, 5, 3)] == [True, False, True, False]


@given(st.text(max_size=40))
def test_marking_keeps_the_text_and_escapes_all_of_it(sentence):
    style = style_of({"encoder": "html"})
    marked = style.marked(sentence, matches_of(sentence, {token.term for token in analysis(sentence)[::2]}))
    assert style.plain(marked) == sentence
    assert not set("<>\"'") & set(marked.replace("<em>", "").replace("</em>", ""))


@pytest.mark.parametrize(
    ("query", "highlight", "alone"),
    [
        ({"match_phrase": {"a": "b c"}}, {}, True),
        ({"prefix": {"a": "b"}}, {}, True),
        ({"prefix": {"a": "b"}}, {"type": "fvh"}, False),
        ({"more_like_this": {"like": "b"}}, {}, False),
        ({"bool": {"filter": {"range": {"n": {"gt": 1}}}}}, {}, True),
        ({"bool": {"should": {"bool": {"filter": {"range": {"n": {"gt": 1}}}}}}}, {}, False),
    ],
)
def test_a_highlight_that_can_depend_on_other_documents_is_not_kept(query, highlight, alone):
    assert rule.depends_on_document_alone(read_query(query), highlight) == alone
