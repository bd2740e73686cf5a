"""WHICH HITS, from term lists: composing them, and keeping the lists stocked."""
