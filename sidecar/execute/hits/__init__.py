"""What to show of a hit.

Highlighting is two thirds of a search's cost, and depends on one document only. So documents are kept by
version, and are highlighted here (`views.py`). Where that cannot be done exactly, the engine's own snippets are kept.

Supersnippets (Ceccarelli et al., "Caching Query-Biased Snippets for Efficient Retrieval", 2011) go further: from the
sentences of a document's past snippets they make a good one for a new query. It is not the engine's, so it is an
opt-in. The paper's Algorithm 1 pushes the old sentence in line 26, where it means the new one.
"""
