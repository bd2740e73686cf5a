"""Promise 3: what the engine shows, the sidecar shows too.

An answer is stored under the change token that was read before it was fetched, and is served only while a recent
reading gives the same token. Writes are never parsed. One that passes through merely makes every reading old.
"""
