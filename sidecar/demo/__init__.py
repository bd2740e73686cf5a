"""A real local node, and the demo that runs against it."""
