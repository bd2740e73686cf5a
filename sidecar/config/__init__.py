"""The typed settings. Each one's type, default, unit and help stand once, in `settings.py`."""
