"""WHAT EACH HIT SHOWS, from stored documents and snippets."""
