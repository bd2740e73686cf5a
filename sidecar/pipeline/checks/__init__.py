"""The sidecar's view of itself: explain, verification and shadow mode."""
