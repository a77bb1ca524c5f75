"""Random networks that boot within a few hundred samples."""

import random

import emulator
from tests.support.hashers import random_config


def booting_config(seed, form="TickHasher", **boot):
    """One-way links, late power-ons, and oscillators far enough apart that the buffers must be centred."""
    draw = random.Random(-seed)
    config = random_config(seed, form, ticks=300)
    config["controller"] = {"poll_period": draw.choice([3, 20, 150]), "delay": draw.choice([0, 0, 25])}
    config["controller"] |= draw.choice(
        [{}, {}, {"kind": "pi"}, {"kind": "reframing", "reframe_after": "stable"}]
    )
    # A ring through all the nodes lets them settle on one frequency.
    names = [node["name"] for node in config["node"]]
    linked = {(link["source"], link["target"]) for link in config["link"]}
    ring = set(zip(names, [*names[1:], names[0]], strict=True))
    config["link"] += [{"source": source, "target": target} for source, target in sorted(ring - linked)]
    config["defaults"]["node"] = {"spread": "3000 ppm"}
    for node in config["node"]:
        node["power_on"] = f"{draw.choice([0, draw.randint(1, 20_000)])} ns"
    return config | {"boot": boot}


def booting_network(seed, form="TickHasher", **boot):
    return emulator.load(booting_config(seed, form, **boot))
