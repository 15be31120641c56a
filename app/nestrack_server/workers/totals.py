"""The metrics of all the workers, added up as one server's."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import orjson
from prometheus_client import Metric
from prometheus_client.registry import Collector

from nestrack_server.common.metrics import REGISTRY

# A list of metrics, each as [name, help, type, samples]; a sample is [name, labels, value].
Report = list[Any]

# The sums of these would mean nothing.
_NOT_ADDED = {"process_start_time_seconds": min, "process_max_fds": min, "nestrack_disk_full": max}


class Reporter:
    """One worker's metrics. Its counters go on from its predecessor's, so no total ever falls."""

    def __init__(self, files: list[int], worker: int) -> None:
        self._files = files
        self._worker = worker
        self._inherited = self.last_counters(worker)

    def report(self) -> Report:
        report = _as_report(Totals([_as_report(REGISTRY.collect()), self._inherited]).collect())
        with suppress(OSError):
            os.pwrite(self._files[self._worker], orjson.dumps(report) + b"\n", 0)
        return report

    def last_counters(self, worker: int) -> Report:
        """Return what still holds of the last report of a worker that has died or is silent."""
        file = self._files[worker]
        try:
            report = orjson.loads(os.pread(file, os.fstat(file).st_size, 0).partition(b"\n")[0])
        except ValueError:
            return []
        return [metric for metric in report if metric[2] in ("counter", "histogram")]


class Totals(Collector):
    """Several reports as one."""

    def __init__(self, reports: Iterable[Report]) -> None:
        self._metrics: dict[tuple[str, str, str], dict[Any, float]] = {}
        for report in reports:
            for name, help, kind, samples in report:
                values = self._metrics.setdefault((name, help, kind), {})
                for sample, labels, value in samples:
                    key = sample, tuple(labels.items())
                    if key in values:
                        value = _NOT_ADDED.get(name, sum)([value, values[key]])
                    values[key] = value

    def collect(self) -> Iterator[Metric]:
        for about, values in self._metrics.items():
            metric = Metric(*about)
            for (sample, labels), value in values.items():
                metric.add_sample(sample, dict(labels), value)
            yield metric


def _as_report(metrics: Iterable[Metric]) -> Report:
    return [
        [metric.name, metric.documentation, metric.type, [each[:3] for each in metric.samples]]
        for metric in metrics
    ]
