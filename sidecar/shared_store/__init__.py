"""One store for all workers of a machine: on disk with a `state_dir`, and else in shared memory. Start at `store.py`.

It is LMDB, with what a cache needs beside it: checksums, a budget, purges, and leases on work that one worker does for
all. It knows nothing of what it holds. Each technique has its own records, and checks for itself that they still hold.
"""
