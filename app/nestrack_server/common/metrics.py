"""Prometheus metrics. No label names a session, a key or anything else that a client chooses."""

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)
_BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 2.5, 10)


def _counter(name: str, help: str, *labels: str) -> Counter:
    return Counter(name, help, labels, namespace="nestrack", registry=REGISTRY)


def _gauge(name: str, help: str, *labels: str) -> Gauge:
    return Gauge(name, help, labels, namespace="nestrack", registry=REGISTRY)


def _histogram(name: str, help: str) -> Histogram:
    return Histogram(name, help, namespace="nestrack", registry=REGISTRY, buckets=_BUCKETS)


_rows = _counter("rows", "Rows answered, by the estimate's status, duplicate or refused.", "status")
ROWS = {
    status: _rows.labels(status)
    for status in ("ok", "outlier", "recovered", "lost", "duplicate", "refused")
}
_events = _counter("events", "Events committed, by the state that the alert went to.", "state")
EVENTS = {state: _events.labels(state) for state in ("on", "off")}
LATENCY = _histogram("latency_seconds", "From taking a frame of rows to its reply.")
COMMITS = _histogram("commit_seconds", "Time for the store to commit a batch.")
QUEUE = _gauge("queue_depth", "Rows taken and not yet answered.")
LOADED = _gauge("sessions_loaded", "Sessions whose tracker is in memory.")
MEMORY = _gauge("session_memory_bytes", "Memory set aside for the loaded sessions.")
CONNECTIONS = _gauge("connections", "Open API requests and sockets.", "kind")
REQUESTS = _counter("http_requests", "API requests, by HTTP status.", "status")
REFUSALS = _counter("refusals", "Requests and sockets that ended in an error, by code.", "code")
CHECKPOINTS = _counter("checkpoints", "Checkpoints saved, failed or found damaged.", "outcome")
FAILED_WRITES = _counter("failed_writes", "Batches that the store did not commit.")
DISK_FULL = _gauge("disk_full", "1 while the disk of the store has no room for new rows.")
