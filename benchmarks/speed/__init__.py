"""Nestrack's speed beside its peers, in the library and through the server."""
