"""One worker on Kafka beside a bare relay, and how soon a dead worker's symbols are served again.

Run as a script with an address, this is the relay.
"""

import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from harness import Process, Tansu, kafka_worker, simulated
from measure import Row

from mtdg_stream.config import Broker
from mtdg_stream.messages import Trade, encode
from mtdg_stream.transport.kafka.access import Cluster

_SYMBOLS, _BURST, _TURNS, _STORED = 12, 60_000, 3, 1000
_FLAGS = "--price-change", "trade-price"


def _reader(cluster: Cluster, kind: str) -> Consumer:
    consumer = cluster.consumer(enable_partition_eof=False, group_id="bench")
    consumer.assign(
        [TopicPartition(cluster.topic(kind), k, OFFSET_BEGINNING) for k in range(cluster.partitions()[kind])]
    )
    return consumer


def _wait(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "no answer in five minutes"
        time.sleep(0.01)


def _send(cluster: Cluster, records: Sequence[tuple[str, bytes]]) -> None:
    producer, topic = cluster.producer(queue_buffering_max_messages=len(records), linger_ms=5), cluster.topic("feed")
    for symbol, payload in records:
        producer.produce(topic, payload, symbol)
    producer.flush()


def _rate(cluster: Cluster, answers: Consumer, records: Sequence[tuple[str, bytes]]) -> float:
    while answers.consume(10_000, 1):
        pass
    started, left = time.perf_counter(), len(records)
    _send(cluster, records)
    while left > 0:
        left -= len(answers.consume(min(left, 5000), 0.05))
    return len(records) / (time.perf_counter() - started)


def kafka(folder: Path) -> Iterator[Row]:
    trades = [encode(m) for m in simulated(1, _BURST * (_TURNS + 1) // _SYMBOLS)[0].messages() if isinstance(m, Trade)]
    records = [(f"S{k}", payload) for payload in trades for k in range(_SYMBOLS)]
    with Tansu(folder) as broker:
        clusters = [Cluster(Broker(broker=broker.url, prefix=prefix)) for prefix in ("mtdg", "echo")]
        readers, rates = [_reader(cluster, "forecast") for cluster in clusters], list[list[float]]()
        relay = Process([sys.executable, __file__, broker.url], folder / "relay.log")
        with relay, kafka_worker(folder, broker.url, *_FLAGS) as worker, closing(readers[0]), closing(readers[1]):
            _wait(lambda: "partitions:" in worker.log)
            for start in range(0, len(records), _BURST):
                rates.append(
                    [_rate(*pair, records[start : start + _BURST]) for pair in zip(clusters, readers, strict=True)]
                )
    ours, theirs = map(statistics.median, zip(*rates[1:], strict=True))
    yield Row("Kafka: messages, one per record", "/s", ours, theirs, "bare relay", ours / theirs, at_least=0.6)


def failover(folder: Path) -> Iterator[Row]:
    """Every symbol has a fitted model, and half of them die."""
    day = [m for m in simulated(1, 2003)[0].messages() if isinstance(m, Trade)]
    with Tansu(folder) as broker:
        cluster, flags = Cluster(Broker(broker=broker.url)), (*_FLAGS, "--batch", "--min-revision", "1")
        first, second = (kafka_worker(folder / name, broker.url, *flags) for name in "ab")
        with closing(_reader(cluster, "forecast")) as answers, first, second:
            _wait(lambda: "partitions:" in first.log and "partitions:" in second.log)
            _send(cluster, [(f"S{k}", encode(day[:-1])) for k in range(_STORED)])
            _wait(lambda: answers.consume(100, 0.05) == [] and (first.log + second.log).count("serves from") >= _STORED)
            time.sleep(5)  # for the checkpoints
            first.stop(kill=True)
            started, served = time.perf_counter(), set[bytes]()
            _send(cluster, [(f"S{k}", encode(day[-1])) for k in range(_STORED)])
            while len(served) < _STORED:
                served |= {m.key() for m in answers.consume(1000, 0.05) if b'"n":%d,' % len(day) in m.value()}
            waited = time.perf_counter() - started
    yield Row(
        f"Kafka: failover with {_STORED:,} symbols", "s", waited, 16, "session timeout + 10 s", waited / 16, at_most=1
    )


def relay(url: str) -> None:
    cluster = Cluster(Broker(broker=url, prefix="echo"))
    consumer, producer, answer = (
        _reader(cluster, "feed"),
        cluster.producer(queue_buffering_max_messages=2**30),
        bytes(480),
    )
    topic = cluster.topic("forecast")
    while True:
        for record in consumer.consume(2000, 0.01):
            producer.produce(topic, answer, record.key())
        producer.poll(0)


if __name__ == "__main__":
    relay(sys.argv[1])
