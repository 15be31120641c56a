"""From a connection to a route: transports, keys and the checks on every request."""
