"""The compiled loops that rank and match. `loading.py` loads them in the background."""
