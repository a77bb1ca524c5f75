"""The short names by which a configuration can ask for a bundled application."""

BUNDLED_APPS = {
    "probe": "emulator.apps.probe:Probe",
    "allreduce": "emulator.apps.allreduce:AllReduce",
    "election": "emulator.apps.election:Election",
    "kvstore": "emulator.apps.kvstore:KVStore",
    "life": "emulator.apps.life:Life",
    "orderbook": "emulator.apps.orderbook:OrderBook",
    "voter": "emulator.apps.voter:Voter",
}
"""Each name, with the class that it stands for.

It is here, and not in `config/`, so that a node can load its application without importing the parser.
"""

BUNDLED_PARAMS = {
    "probe": (),
    "allreduce": ("length", "vector"),
    "election": ("heartbeat",),
    "kvstore": ("accounts", "transfers"),
    "life": ("tile", "cells", "generations"),
    "orderbook": (),
    "voter": ("routes", "message"),
}
"""The parameters that each of them reads. Any other gives a warning."""
