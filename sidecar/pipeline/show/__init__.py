"""SHOW: the hits that are not loaded, from stored ones or from the engine. Start at `hit_renderer.py`."""
