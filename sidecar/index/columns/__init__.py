"""Facets and sorts, from columns of field values. `loader.py` reads them, and keeps them up with writes."""
