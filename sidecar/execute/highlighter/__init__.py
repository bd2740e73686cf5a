"""OpenSearch's unified highlighter, for queries of plain terms. Start at `page.py`. No I/O.

It finds the terms among a text's tokens, cuts a passage round each match at sentence and word boundaries, scores the
passages, and formats the best. The tokens are Lucene's and the boundaries the JDK's, which follow different rules.
Offsets count UTF-16 units, as the engine's do.

A wrong fragment is a wrong answer, so each step refuses a text that it is not sure of.
"""
