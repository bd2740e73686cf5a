# An index that is written to all the time. No answer outlives a refresh, but term lists and documents follow it.
# max_stale keeps repeats as hits too. Take it out if users must see their own writes at once.
freshness: {max_stale: 5s}
results: {memory: 128MB}
snippets: {memory: 512MB}
