# An index that is written to all the time. No ranking outlives a refresh, but documents and snippets do.
# max_stale is what brings hits here. Take it out if users must see their own writes at once.
freshness: {max_stale: 5s}
results: {memory: 128MB}
composition: {enabled: false}
snippets: {memory: 512MB}
