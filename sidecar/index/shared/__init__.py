"""Snapshots and their lists in the shared store, so that one worker fetches and follows them for all.

One caller's lists of one index are a group. Its head describes the latest snapshot, and has a generation that moves at
each catch-up. A worker that finds a newer head joins it, which is also how a restart finds its lists. A catch-up is one
transaction, under a lease. What a worker has in its own memory is then only a cache.
"""
