"""What the sidecar would do with a log, for `sidecar advise`, and with an index, for `sidecar check`."""
