"""The metrics that only a server in a cluster has."""

from prometheus_client import Counter, Gauge

from nestrack_server.common.metrics import REGISTRY

SERVERS = Gauge(
    "nestrack_cluster_servers", "Servers with a lease, this one included.", registry=REGISTRY
)
OWNED = Gauge("nestrack_sessions_owned", "Sessions that this server owns.", registry=REGISTRY)
RELAYED = Gauge(
    "nestrack_relayed_connections",
    "Open requests and sockets that this server passes on to another.",
    registry=REGISTRY,
)
MOVES = Counter(
    "nestrack_session_moves",
    "Sessions taken over from a dead server, or shed to a less busy one.",
    ["cause"],
    registry=REGISTRY,
)
