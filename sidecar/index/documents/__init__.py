"""All documents of an index, by version, so that they outlive writes to others."""
