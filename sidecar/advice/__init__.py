"""`sidecar advise`: what the sidecar would do with a log, worked out with no cluster. One module a topic."""
