"""A node's socket on a path that loses datagrams."""

import fcntl
import random
import resource
import socket
import threading
import time

import pytest

import emulator
from emulator.runtime.connected_node import ConnectedNode
from emulator.runtime.udp import MOST_BYTES, Udp, bind
from tests.support.processes import PATIENCE_S


@pytest.fixture
def many_descriptors():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.parametrize("least_descriptor", [0, 1024])
def test_it_waits_until_the_timers_are_due_or_a_datagram_comes_whatever_its_descriptor(
    least_descriptor, many_descriptors
):
    tables = {"topology": {"kind": "line", "nodes": 2}, "transport": {"loss": 0.01}}
    endpoint = ConnectedNode(emulator.load(tables), "n0", {"n1": 1200}, random.Random(0)).endpoint
    with (
        bind("127.0.0.1", 0) as bound,
        socket.socket(fileno=fcntl.fcntl(bound, fcntl.F_DUPFD_CLOEXEC, least_descriptor)) as own,
    ):
        receive = Udp(own, endpoint, {"n1": own.getsockname()}).blocking_receiver()
        endpoint.due_s = time.monotonic() + 0.05
        with pytest.raises(BlockingIOError):
            receive(MOST_BYTES, 0)
        assert time.monotonic() >= endpoint.due_s

        endpoint.due_s += PATIENCE_S
        sender = threading.Timer(0.1, own.sendto, [b"datagram", own.getsockname()])
        sender.start()
        assert receive(MOST_BYTES, 0) == b"datagram"
        assert time.monotonic() < endpoint.due_s
        sender.join()
