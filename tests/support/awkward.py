"""Random configurations that make a verdict hard, with limits, steps, one-way links, drift and faults."""

import random
from itertools import combinations

FREQUENCY_HZ = 125e6
POLL_PERIOD = 1000


def awkward_config(seed):
    """A few nodes and a few hundred samples. Every fault comes within the first half of the run."""
    draw = random.Random(seed)
    ticks = POLL_PERIOD * draw.choice([30, 100, 200, 400])
    spread_ppm = draw.choice([2, 10, 50, 200, 500])
    names = [f"n{i}" for i in range(draw.randint(2, 5))]
    nodes = [{"name": name, "offset": f"{draw.uniform(-spread_ppm, spread_ppm):.3f} ppm"} for name in names]
    if draw.random() < 0.05:
        draw.choice(nodes)["ramp"] = f"{draw.choice([-1, 1]) * 10 ** draw.uniform(2, 4.5):.1f} ppm/s"
    links = _links(draw, names)
    config = {
        "run": {"ticks": ticks, "seed": seed},
        "node": nodes,
        "link": links,
        "controller": _controller(draw, spread_ppm),
    }
    if draw.random() < 0.5:
        config["fault"] = _faults(draw, nodes, links, ticks / FREQUENCY_HZ / 2, spread_ppm)
    return config


def with_own_controllers(config, seed):
    """The same, with a reference, or with other laws, gains and limits at some nodes."""
    draw = random.Random(f"controllers {seed}")
    spread_ppm = max(abs(float(node["offset"].split()[0])) for node in config["node"])
    for node in config["node"]:
        if draw.random() < 0.4:
            own = _controller(draw, 3 * spread_ppm)
            del own["poll_period"]
            node["controller"] = own
    if draw.random() < 0.5:
        draw.choice(config["node"])["controller"] = {"kind": "none"}
    return config


def _links(draw, names):
    one_way_share = draw.choice([0, 0, 0.3, 1])
    capacity = draw.choice([12, 32, 64, 64])
    links = []
    for one, other in combinations(range(len(names)), 2):
        if other != one + 1 and draw.random() < 0.6:  # a chain joins them all, and others may add to it
            continue
        ends = [(names[one], names[other]), (names[other], names[one])]
        if draw.random() < one_way_share:
            ends = [draw.choice(ends)]
        latency = f"{draw.choice([256, draw.randint(8, 900)])} ns"
        links += [{"source": a, "target": b, "latency": latency, "capacity": capacity} for a, b in ends]
    if draw.random() < 0.12:
        draw.choice(links)["drift"] = f"{draw.choice([-1, 1]) * 10 ** draw.uniform(2, 4):.1f} ns/s"
    return links


def _controller(draw, spread_ppm):
    controller = {"kind": draw.choice(["proportional"] * 3 + ["pi", "reframing"]), "poll_period": POLL_PERIOD}
    if draw.random() < 0.5:
        controller["kp"] = round(10 ** draw.uniform(0.7, 2), 1)
    if draw.random() < 0.4:
        controller["limit"] = f"{spread_ppm * draw.uniform(0.3, 2):.3f} ppm"
    if draw.random() < 0.25:
        controller["step"] = f"{spread_ppm * draw.uniform(0.02, 0.25):.3f} ppm"
    return controller


def _faults(draw, nodes, links, within_s, spread_ppm):
    """One or two faults, of which most are undone again."""
    faults = []
    for kind in draw.sample(["cut", "crash", "frequency", "latency"], draw.randint(1, 2)):
        node = draw.choice(nodes)
        link = draw.choice(links)
        on_node = {"node": node["name"]}
        on_link = {"source": link["source"], "target": link["target"]}
        offset = f"{draw.uniform(-3, 3) * spread_ppm:.3f} ppm"
        longer = f"{int(link['latency'].split()[0]) + draw.randint(1, 60)} ns"
        comes, goes = {
            "cut": ({"kind": "cut", **on_link}, {"kind": "restore", **on_link}),
            "crash": ({"kind": "crash", **on_node}, {"kind": "restart", **on_node}),
            "frequency": ({"offset": offset, **on_node}, {"offset": node["offset"], **on_node}),
            "latency": ({"latency": longer, **on_link}, {"latency": link["latency"], **on_link}),
        }[kind]
        start_s, end_s = sorted(draw.uniform(0, within_s) for _ in range(2))
        faults.append({"kind": kind, "at": f"{start_s * 1e6:.3f} us", **comes})
        if draw.random() < 0.7:
            faults.append({"kind": kind, "at": f"{end_s * 1e6:.3f} us", **goes})
    return faults
