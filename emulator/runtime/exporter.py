"""A node's /metrics page, read from its status at scrape time, so that ticks pay nothing for it.

Each connection has a thread of its own and is kept alive between scrapes. One that says nothing
therefore holds up nobody, and it is closed after a while, or sooner to make room.
"""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from http.server import BaseHTTPRequestHandler

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from emulator.errors import InputError
from emulator.model.faults import PARTITION_FAULTS
from emulator.model.network import FaultKind
from emulator.model.records import BootStage, BootStatus, MetricKind, NodeState, NodeStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_CONNECTIONS = 16  # full: the one that has been silent for longest is closed
IDLE_TIMEOUT_S = 90.0  # outlasts Prometheus's default interval of a minute
_EVENT_KINDS = [kind for kind in FaultKind if kind not in PARTITION_FAULTS]

# Name, help, and the attribute of the status that holds the value. A name in _total is a counter.
_OF_A_NODE = (
    ("ticks_total", "Ticks that the node has run.", "ticks"),
    ("emulated_time_seconds", "Emulated time that the node has reached.", "time_s"),
    ("clock_frequency_hertz", "Mean emulated frequency over about the last wall second.", "frequency_hz"),
    (
        "clock_stalled",
        "1 if a missing frame has held the clock within about the last wall second.",
        "stalled",
    ),
    ("stalls_total", "Times that a missing frame held the clock.", "stalls"),
    ("lag_seconds", "Wall time by which the process is behind its pace.", "lag_s"),
    ("datagrams_rejected_total", "Datagrams dropped as malformed, foreign, forged or replayed.", "rejected"),
)
_OF_A_LINK = (
    ("buffer_occupancy_frames", "Frames in the elastic buffer at the latest sample.", "occupancy"),
    ("buffer_capacity_frames", "Frames that the elastic buffer can hold.", "capacity"),
    ("buffer_overruns_total", "Times that the buffer went past its capacity.", "overruns"),
    ("link_logical_latency_ticks", "Tick of reading a frame less the tick of sending it.", "logical_latency"),
    ("link_up", "1 while the link carries frames, 0 while it is down.", "up"),
    ("link_retransmits_total", "Datagrams that the source has sent again.", "retransmits"),
)
_OF_A_BOOTING_LINK = (
    (
        "boot_counter_frames",
        "Arrivals less ticks since the link came up, at the boot's latest sample.",
        "counter",
    ),
    ("boot_link_stable_seconds", "The time from power-on at which the link became stable.", "stable_s"),
    (
        "boot_measured_latency_ticks",
        "The latency that the boot measured, between two counts.",
        "measured_latency",
    ),
)


def _family(name: str, help: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"bittide_{name}", help, labels=("node", *labels))


def _families(status: NodeStatus) -> Iterator[Metric]:
    """Every metric of one node. docs/metrics.md lists them."""
    node = status.name
    for name, help, attribute in _OF_A_NODE:
        family = _family(name, help)
        family.add_metric([node], getattr(status, attribute))
        yield family

    family = _family("clock_correction_ratio", "The controller's latest correction; 1e-6 is 1 ppm.")
    family.add_metric([node], status.correction_ppm / 1e6)
    yield family

    family = _family("node_state", "1 for the state that the node is in, 0 for the others.", "state")
    for state in NodeState:
        family.add_metric([node, state], state == status.state)
    yield family

    # Every kind is there from the start, or the first fault would not show as a rise.
    family = _family("faults_total", "Faults that have taken hold at the node.", "kind")
    for kind, count in (dict.fromkeys(_EVENT_KINDS, 0) | status.faults).items():
        family.add_metric([node, kind], count)
    yield family

    links = status.links
    is_waiting = status.state == NodeState.WAITING
    if is_waiting:
        # Nothing reads its buffers yet, and if it is rejoining, its links have yet to be given a λ.
        links = tuple(replace(link, up=False, occupancy=None) for link in links)
    for name, help, attribute in _OF_A_LINK:
        if is_waiting and attribute == "logical_latency":
            continue
        family = _family(name, help, "source", "target")
        for link in links:
            if (value := getattr(link, attribute)) is not None:
                family.add_metric([node, link.source, node], value)
        yield family

    if status.boot:
        yield from _boot_families(node, status.boot)

    for metric in status.app_metrics:
        name = "app_" + metric.name.removesuffix("_total")
        if metric.kind == MetricKind.COUNTER:
            name += "_total"
        family = _family(name, metric.help.strip() or f"The application's {metric.name}.")
        family.add_metric([node], metric.value)
        yield family


def _boot_families(node: str, boot: BootStatus) -> Iterator[Metric]:
    family = _family(
        "boot_stage", "1 for the stage of the boot that the node is at, 0 for the others.", "stage"
    )
    for stage in BootStage:
        family.add_metric([node, stage], stage == boot.stage)
    yield family

    family = _family("boot_time_seconds", "Emulated time from power-on that the boot has reached.")
    family.add_metric([node], boot.time_s)
    yield family

    for name, help, attribute in _OF_A_BOOTING_LINK:
        family = _family(name, help, "source", "target")
        for link in boot.links:
            if link.up and (value := getattr(link, attribute)) is not None:
                family.add_metric([node, link.source, node], value)
        yield family


class _StatusCollector(Collector):
    """Asks the node for its status at each scrape."""

    def __init__(self, status: Callable[[], NodeStatus]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        return _families(self._status())


class _Handler(BaseHTTPRequestHandler):
    """Answers the requests on one connection."""

    server: Exporter  # type: ignore[assignment]
    protocol_version = "HTTP/1.1"
    timeout = IDLE_TIMEOUT_S
    wbufsize = -1  # headers and body leave in one write
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        if self.path.partition("?")[0] not in ("/", "/metrics"):
            self.send_error(404, "The metrics are at /metrics")
            return
        self.server.heard(self.connection)
        body = generate_latest(self.server.registry)
        self.send_response_only(200)
        self.send_header("Content-Type", CONTENT_TYPE)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """A node's standard error is not an access log."""


class Exporter:
    """Serves one node's metrics on a listening socket until it is closed."""

    def __init__(self, listener: socket.socket, status: Callable[[], NodeStatus]) -> None:
        self.port: int = listener.getsockname()[1]
        self.registry = CollectorRegistry()
        self.registry.register(_StatusCollector(status))
        self._listener = listener
        self._closed = False
        self._lock = threading.Lock()
        self._heard_s: dict[socket.socket, float] = {}  # by connection; 0 until its first request
        self._acceptor = threading.Thread(target=self._accept, name="metrics", daemon=True)
        self._acceptor.start()

    def heard(self, connection: socket.socket) -> None:
        with self._lock:
            if connection in self._heard_s:
                self._heard_s[connection] = time.monotonic()

    def close(self) -> None:
        """Free the port, without waiting for any scraper."""
        with self._lock:
            self._closed = True
            for connection in (self._listener, *self._heard_s):
                _hang_up(connection)
        self._acceptor.join(timeout=0.2)  # the port is held until accept() returns
        self._listener.close()

    def _accept(self) -> None:
        while not self._closed:
            try:
                connection, peer = self._listener.accept()
            except OSError:
                if not self._closed:
                    time.sleep(0.1)  # out of descriptors, or the scraper gave up
                continue
            with self._lock:
                if self._closed:
                    connection.close()
                    return
                if len(self._heard_s) >= MAX_CONNECTIONS:
                    quietest = min(self._heard_s, key=self._heard_s.__getitem__)
                    del self._heard_s[quietest]
                    _hang_up(quietest)
                self._heard_s[connection] = 0.0
            threading.Thread(target=self._answer, args=(connection, peer), name="scrape", daemon=True).start()

    def _answer(self, connection: socket.socket, peer: tuple[str, int]) -> None:
        try:
            with contextlib.suppress(OSError):
                _Handler(connection, peer, self)  # type: ignore[arg-type]
        finally:
            with self._lock:
                self._heard_s.pop(connection, None)
                connection.close()


def _hang_up(connection: socket.socket) -> None:
    """Wake the thread that is blocked on this socket."""
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def serve(host: str, port: int, status: Callable[[], NodeStatus]) -> Exporter:
    """Serve /metrics in the background. `status` is called once per scrape, on another thread."""
    return Exporter(listen(host, port), status)


def listen(host: str, port: int) -> socket.socket:
    """A socket on which to serve metrics, or an `InputError` that says why there can be none."""
    host = host.strip("[]")
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None)
        cause = os.strerror(code) if code and code > 0 else str(error)
        fix = {
            errno.EADDRINUSE: "Stop what is using that port, or choose another metrics.port.",
            errno.EACCES: "Choose a metrics.port above 1023.",
            errno.EMFILE: "Raise the limit with `ulimit -n`.",
        }.get(code or 0, "Set metrics.host to an address of this machine.")
        raise InputError(f"cannot serve metrics on {host} port {port}: {cause}.\n{fix}") from None
