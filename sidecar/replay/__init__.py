"""`sidecar replay`: log readers, the load driver, the comparison with the engine, and the report."""
