"""An exact, write-aware caching proxy for OpenSearch and Elasticsearch."""
