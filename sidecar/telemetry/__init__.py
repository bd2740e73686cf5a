"""What the sidecar tells its operator."""
