"""Whole answers: the result cache, shared flights, and sharing through Redis. Start at `cache.py`."""
