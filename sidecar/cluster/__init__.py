"""What the sidecar asks of the engine for itself, through opensearch-py and with its own credentials."""
