"""Term lists that outlive writes, and a caller's `max_age`. Start at `follower.py`.

A list is fetched as scores, which hold for one reader. When the reader changes, each score is turned into the term
frequency and the norm that gave it. From then on only the changed documents are read, and a list is scored anew, from
the live statistics, when a search needs it.
"""
