"""Scheduling problems for the tests, and the plainest possible answers to them."""

import hashlib
import itertools
import math
from dataclasses import replace
from decimal import Decimal
from random import Random

import networkx as nx

from emulator.model.network import (
    ChannelSpec,
    Code,
    LinkSpec,
    Network,
    NodeSpec,
    RunSpec,
    TaskSpec,
    logical_latency_of,
)

MHZ = Decimal(1_000_000)


def build(latencies, tasks, channels=(), *, start_ticks=None, frame_sizes=None, ticks=1000, nodes=()):
    """A network from {(source, target): relative_latency}, tasks (name, ticks, node) and ChannelSpec rows."""
    names = dict.fromkeys([*nodes, *(name for pair in latencies for name in pair)])
    specs = {name: NodeSpec(name, MHZ, start_tick=(start_ticks or {}).get(name, 0)) for name in names}
    links = []
    for (source, target), relative_latency in latencies.items():
        wire_s, size = Decimal("1e-7"), (frame_sizes or {}).get((source, target), 8)
        latency = logical_latency_of(specs[source], specs[target], wire_s, relative_latency)
        links.append(
            LinkSpec(
                source,
                target,
                wire_s,
                latency,
                2 * relative_latency + 4,
                relative_latency,
                relative_latency,
                size,
            )
        )
    channels = tuple(ChannelSpec(*channel) for channel in channels)
    size = min((link.frame_size for link in links), default=8)

    def code(name):
        holds = {each.target: each.frames * size for each in channels if each.source == name}
        return Code(f"{__file__.replace('problems', 'functions')}:mix", {"name": name, "holds": holds})

    tasks = tuple(TaskSpec(name, length, node, code(name)) for name, length, node in tasks)
    return Network(
        tuple(specs.values()), tuple(links), run=RunSpec(ticks=ticks), tasks=tasks, channels=channels
    )


def both_ways(relative_latency, *pairs):
    return {ends: relative_latency for one, other in pairs for ends in ((one, other), (other, one))}


def random_problem(seed, *, nodes=5, tasks=8, free=3, feedback=True, frames=12, connected=None, density=1.4):
    """Tasks that can be scheduled, on a network with one-way links, mixed frames and wild start ticks."""
    random = Random(seed)
    names = [f"n{index}" for index in range(nodes)]
    pairs = list(itertools.pairwise(names))
    if nodes > 1 and (random.random() < 0.7 if connected is None else connected):
        pairs.append((names[-1], names[0]))
    pairs += [tuple(random.sample(names, 2)) for _ in range(random.randint(0, 2 * nodes) * (nodes > 1))]
    latencies = {pair: random.randint(2, 20) for pair in pairs}
    graph = nx.DiGraph(pairs)
    graph.add_nodes_from(names)
    homes = [random.choice(names) for _ in range(tasks)]
    unplaced = random.sample(range(tasks), free)
    channels = {}
    for _ in range(int(density * tasks)):
        source, target = random.randrange(tasks), random.randrange(tasks)
        if source >= target and not (feedback and random.random() < 0.5):
            source, target = target, source
        if (feedback or source < target) and nx.has_path(graph, homes[source], homes[target]):
            lag = random.randint(1, 3) if source >= target or random.random() < 0.15 else 0
            channels[source, target] = (f"t{source}", f"t{target}", random.randint(1, frames), lag)
    specs = [
        (f"t{task}", random.randint(1, 20), None if task in unplaced else homes[task])
        for task in range(tasks)
    ]
    random.shuffle(specs)
    return build(
        latencies,
        specs,
        channels.values(),
        start_ticks={name: random.randint(-5000, 5000) for name in names},
        frame_sizes={pair: random.choice([4, 8, 8, 16]) for pair in latencies},
        nodes=names,
    )


def relabelled(network, shifts):
    nodes = tuple(replace(node, start_tick=node.start_tick + shifts[node.name]) for node in network.nodes)
    links = tuple(
        replace(link, logical_latency=link.logical_latency + shifts[link.target] - shifts[link.source])
        for link in network.links
    )
    return replace(network, nodes=nodes, links=links)


def call_in_order(network, function, iterations):
    """{(source, target, iteration): value}, from calling the tasks one after another."""
    size = min((link.frame_size for link in network.links), default=8)
    graph = nx.DiGraph([(each.source, each.target) for each in network.channels if not each.lag])
    graph.add_nodes_from(task.name for task in network.tasks)
    params = {task.name: task.code.params for task in network.tasks}
    values, calls = {}, {name: [] for name in params}
    for iteration in range(iterations):
        for name in nx.topological_sort(graph):
            inputs = {
                each.source: values.get((each.source, name, iteration - each.lag), bytes(each.frames * size))
                for each in network.channels
                if each.target == name
            }
            returned = function(iteration, inputs, **params[name])
            seen = b"".join(inputs.values())
            for each in network.channels:
                if each.source == name:
                    value = returned[each.target].ljust(each.frames * size, b"\0")
                    values[name, each.target, iteration] = value
                    seen += value
            shown = {key: value[:16].hex() + "…" * (len(value) > 16) for key, value in returned.items()}
            calls[name].append((seen, shown))
    return values, calls


def expected_results(network, calendar, function):
    """What each node must report after `network.run.ticks`."""
    _, calls = call_in_order(network, function, network.run.ticks // calendar.period + 1)
    results = {node.name: {} for node in network.nodes}
    for slot in calendar.tasks:
        stop = network.node(slot.node).start_tick + network.run.ticks
        made = calls[slot.name][: len(range(slot.start, stop, calendar.period))]
        digest = hashlib.sha256(b"".join(seen for seen, _ in made)).hexdigest()
        last = made[-1][1] if made else None
        results[slot.node][slot.name] = {"iterations": len(made), "last": last, "digest": digest}
    return {node: result or None for node, result in results.items()}


def busiest(network, calendar):
    loads = {}
    for booking in calendar.bookings(network):
        loads[booking.resource] = loads.get(booking.resource, 0) + booking.ticks
    return max(loads.values())


def layouts(network):
    """Every placement with every choice of routes: ({task: node}, [the links of each channel])."""
    graph = nx.DiGraph([(link.source, link.target) for link in network.links])
    graph.add_nodes_from(network.index)
    paths = {
        (one, other): [[]] if one == other else list(nx.all_simple_edge_paths(graph, one, other))
        for one in graph
        for other in graph
    }
    for nodes in itertools.product(*([task.node] if task.node else network.index for task in network.tasks)):
        places = dict(zip((task.name for task in network.tasks), nodes, strict=True))
        for routes in itertools.product(
            *(paths[places[c.source], places[c.target]] for c in network.channels)
        ):
            yield places, routes


def peak(network, places, routes):
    loads = {}
    for task in network.tasks:
        loads[places[task.name]] = loads.get(places[task.name], 0) + task.ticks
    for channel, route in zip(network.channels, routes, strict=True):
        for link in route:
            loads[link] = loads.get(link, 0) + channel.frames
    return max(loads.values())


def least_peak(network):
    """The least load on the busiest node or link, as a choice among all routes. Every task is placed."""
    from ortools.sat.python import cp_model

    graph = nx.DiGraph([(link.source, link.target) for link in network.links])
    places = {task.name: task.node for task in network.tasks}
    model, loads = cp_model.CpModel(), {}
    for task in network.tasks:
        loads[task.node] = loads.get(task.node, 0) + task.ticks
    for channel in network.channels:
        if places[channel.source] != places[channel.target]:
            routes = list(nx.all_simple_edge_paths(graph, places[channel.source], places[channel.target]))
            taken = [model.new_bool_var("") for _ in routes]
            model.add_exactly_one(taken)
            for route, chosen in zip(routes, taken, strict=True):
                for link in route:
                    loads[link] = loads.get(link, 0) + channel.frames * chosen
    most = model.new_int_var(0, 10**6, "")
    for load in loads.values():
        model.add(load <= most)
    model.minimize(most)
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    assert solver.solve(model) == cp_model.OPTIMAL
    return solver.value(most)


def least_latency(network, places, routes, period, best):
    """Tries every tick of the period for every task and hop. Returns `best` if it finds no less."""
    latencies = {(link.source, link.target): network.relative_latency(link) for link in network.links}
    jobs = {task.name: (places[task.name], task.ticks) for task in network.tasks}
    waits = []
    for channel, route in zip(network.channels, routes, strict=True):
        before, wait = channel.source, jobs[channel.source][1]
        for link in route:
            jobs[len(waits)] = (link, channel.frames)
            waits.append((before, len(waits), wait))
            before, wait = len(waits) - 1, latencies[link]
        waits.append(
            (before, channel.target, wait + bool(route) * (channel.frames - 1) - channel.lag * period)
        )

    def latency(phases):
        """With every job as early as may be, and those that have a phase on it."""
        starts = {job: phases.get(job, 0) for job in jobs}
        for _ in range(len(jobs) + 1):
            if not (late := [(a, b, wait) for a, b, wait in waits if starts[a] + wait > starts[b]]):
                return max(starts[task.name] + task.ticks for task in network.tasks)
            for a, b, wait in late:
                starts[b] = max(starts[b], starts[a] + wait)
                starts[b] += (phases.get(b, starts[b]) - starts[b]) % period
        return math.inf

    def extend(phases, taken, rest, best):
        if latency(phases) >= best:
            return best
        if not rest:
            return latency(phases)
        resource, ticks = jobs[rest[0]]
        for phase in range(period):
            wanted = {(resource, (phase + tick) % period) for tick in range(ticks)}
            if not wanted & taken:
                best = extend({**phases, rest[0]: phase}, taken | wanted, rest[1:], best)
        return best

    return extend({}, set(), list(jobs), best)


def brute_force(network):
    """The least (period, latency) of all calendars."""
    options = [(peak(network, *layout), layout) for layout in layouts(network)]
    for period in itertools.count(1):
        best = math.inf
        for load, layout in options:
            if load <= period:
                best = least_latency(network, *layout, period, best)
        if best < math.inf:
            return period, best
