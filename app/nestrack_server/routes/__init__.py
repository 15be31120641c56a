"""The HTTP routes and the two sockets."""
