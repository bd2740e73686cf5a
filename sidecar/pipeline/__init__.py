"""How a search is answered. Start at `pipeline.py`."""
