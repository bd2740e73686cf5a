# An index that is rebuilt now and then, and searched all day. Term lists live long here, so they get the memory.
results: {memory: 256MB}
composition: {memory: 1GB}
snippets: {memory: 512MB}
freshness: {stale_if_error: 10m}
