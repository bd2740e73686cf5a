"""The engine's language: which requests are searches, which of those are understood, and their keys. No I/O."""
