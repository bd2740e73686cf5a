"""What the sidecar keeps on disk, under `state_dir`."""
