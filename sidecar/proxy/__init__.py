"""The sockets: the listener, streaming, the upstream pool and the admin routes."""
