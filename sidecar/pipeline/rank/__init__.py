"""RANK: prepares a search, and fetches the words and lists that it lacks. Start at `composer.py`."""
