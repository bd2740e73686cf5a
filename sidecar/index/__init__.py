"""What is held of an index for one caller: the numbers of its documents, term lists, columns and documents.

Start at `searcher.py`, which is what a search reads. The rest fetches, follows and shares those.
"""
