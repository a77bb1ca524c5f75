"""The same ring on HELICS: a process per federate on loopback, with a look-ahead of λ ticks.

A tick is a second of HELICS time. Each round a federate sends both neighbours λ frames, which its output
delay holds back for λ ticks, asks for the time λ ticks on, and reads what has come.
"""

from __future__ import annotations

import multiprocessing
import socket
import time
from concurrent.futures import ProcessPoolExecutor


def ticks_per_s(nodes: int, latency: int, rounds: int) -> float:
    import helics

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    place = f"--local_interface=127.0.0.1 --port={port}"
    broker = helics.helicsCreateBroker("tcp_ss", "", f"--federates={nodes} --loglevel=error {place}")
    with ProcessPoolExecutor(nodes, multiprocessing.get_context("spawn")) as pool:
        federates = [pool.submit(_federate, i, nodes, latency, rounds, port) for i in range(nodes)]
        seconds = max(federate.result() for federate in federates)
    helics.helicsBrokerWaitForDisconnect(broker, 5000)
    return rounds * latency / seconds


def _federate(i: int, nodes: int, latency: int, rounds: int, port: int) -> float:
    import helics

    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "tcp_ss")
    helics.helicsFederateInfoSetCoreInitString(
        info, f"--federates=1 --loglevel=error --broker_address=127.0.0.1 --brokerport={port}"
    )
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_OUTPUT_DELAY, latency)
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateMessageFederate(f"f{i}", info)
    endpoint = helics.helicsFederateRegisterGlobalTargetedEndpoint(federate, f"n{i}", "")
    for neighbour in (i - 1) % nodes, (i + 1) % nodes:
        helics.helicsEndpointAddDestinationTarget(endpoint, f"n{neighbour}")
    helics.helicsFederateEnterExecutingMode(federate)
    frames = bytes(8 * latency)
    received = 0
    start_s = time.perf_counter()
    for number in range(1, rounds + 1):
        helics.helicsEndpointSendBytes(endpoint, frames)
        helics.helicsFederateRequestTime(federate, number * latency)
        while helics.helicsEndpointHasMessage(endpoint):
            received += len(helics.helicsEndpointGetMessage(endpoint).raw_data)
    seconds = time.perf_counter() - start_s
    helics.helicsFederateDisconnect(federate)
    if received < 2 * (rounds - 1) * len(frames):
        raise RuntimeError(f"federate {i} read only {received} bytes")
    return seconds
