"""Whole answers: the result cache, who may be served from it, and its sharing through Redis."""
