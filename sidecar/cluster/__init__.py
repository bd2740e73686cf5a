"""What the sidecar asks of the engine: for itself through opensearch-py, and for a caller with their credentials."""
