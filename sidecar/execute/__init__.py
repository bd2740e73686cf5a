"""Answers to queries never seen before, from what is held. Start at `prepared.py`. No I/O.

BM25 is a sum over terms, so a query whose terms split into cached sub-queries is answered by adding their lists
(Papadakis, "A Set-Cover-Based Results Cache", SCRC, 2010). Where we depart from the thesis:

- Its top-K proof compares a document only with unseen ones, and is unsound. Ours also compares it with the upper
  bound of every other seen document, as Fagin's NRA does, and calls a score known only if every part of it is.
- It caches whatever users type. Few queries split into earlier ones, so the remainder that we ask of the engine is one
  list for each missing term. Frequent term sets are built from those.
"""
