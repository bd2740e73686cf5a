"""WHICH HITS, without the main index: from term lists, which are also kept stocked here, or from the tier."""
