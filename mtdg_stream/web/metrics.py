"""The service's state as Prometheus metrics."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from mtdg_stream.alarms import HARMLESS
from mtdg_stream.service.core import Service
from mtdg_stream.service.counters import Histogram


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    label: str,
    values: Mapping[str, float | None],
) -> Metric:
    family = kind(f"mtdg_{name}", text, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family


def _histogram(name: str, text: str, histogram: Histogram, started: float) -> Iterator[Metric]:
    bounds = map(floatToGoString, (*histogram.bounds, float("inf")))
    yield HistogramMetricFamily(name, text, list(zip(bounds, accumulate(histogram.counts), strict=True)), histogram.sum)
    yield GaugeMetricFamily(f"{name}_created", text, started)


class Metrics(Collector):
    """A reading, taken on the event loop, that another thread can turn into text."""

    def __init__(self, service: Service) -> None:
        service.outbox.trim()
        monitor, self._status = service.monitor, service.monitor.status()
        counters, text = service.counters, "From a payload's arrival to its forecasts being handed to the outputs"
        self._histograms = [
            *_histogram("mtdg_latency_seconds", text, counters.latency, counters.started),
            *_histogram("mtdg_refit_seconds", "Time of a refit", counters.fit_seconds, counters.started),
        ]
        self._queues = {"feed": service.router.backlog_bytes, "forecasts": service.outbox.size}
        self._connected = monitor.is_online
        self._workers = dict(service.symbols)
        self._service, self._watches = service, list(monitor.watches.items())

    def collect(self) -> Iterator[Metric]:
        status, monitor, workers = self._status, self._service.monitor, self._workers
        yield from self._histograms
        for name, value in status.counters.items():
            yield CounterMetricFamily(f"mtdg_{name}", f"The status counter {name}", value)
        yield _family(CounterMetricFamily, "skipped", "Messages that made no event", "reason", status.skipped)
        yield _family(CounterMetricFamily, "refused", "Input that was not accepted", "reason", status.refused)
        yield _family(GaugeMetricFamily, "queue_depth_bytes", "What waits in each queue", "queue", self._queues)
        yield GaugeMetricFamily("mtdg_fits_pending", "Refits queued or running", status.fits_pending)
        yield GaugeMetricFamily("mtdg_broker_connected", "1 while the broker is connected", self._connected)
        lags = {str(number): lag for number, lag in status.partitions.items()}
        yield _family(GaugeMetricFamily, "partition_lag_seconds", "Of this worker's partitions", "partition", lags)
        alarm = GaugeMetricFamily("mtdg_alarm", "1 for each alarm that stands", labels=["symbol", "kind"])
        for standing in status.alarms:
            alarm.add_metric([standing.symbol or "", standing.kind], 1)
        yield alarm
        is_ready = self._connected and all(standing.kind == HARMLESS for standing in status.alarms)
        yield GaugeMetricFamily("mtdg_ready", "1 while /readyz answers 200", is_ready)
        alarms = Counter(standing.symbol for standing in status.alarms)
        by_symbol: dict[str, Mapping[str, float | None]] = {
            "feed_silence_seconds": {s: monitor.silence_of(workers[s]) for s, _ in self._watches},
            "model_age_seconds": {s: monitor.model_age_of(workers[s]) for s, _ in self._watches},
            "alarms": {s: alarms[s] for s, _ in self._watches},
            "recent_baseline": {s: watch.recent_baseline for s, watch in self._watches},
        }
        for name in ("cross_entropy", "recent_cross_entropy", "baseline", "scored"):
            by_symbol[name] = {s: getattr(watch.forecast, name, None) for s, watch in self._watches}
        for name, values in by_symbol.items():
            yield _family(GaugeMetricFamily, name, f"Each symbol's {name.replace('_', ' ')}", "symbol", values)
