"""The names, ports and places that every cluster has."""

import re
import unicodedata

from emulator.enums import TextEnum


class Platform(TextEnum):
    """What a cluster can be exported for."""

    COMPOSE = "compose"
    SWARM = "swarm"
    KUBERNETES = "kubernetes"


class Role(TextEnum):
    """What an image is for. The monitors' services bear the names of their roles."""

    PYTHON = "python"  # the base on which the node image is built
    NODE = "node"
    PROMETHEUS = "prometheus"
    GRAFANA = "grafana"


HOST_PREFIX = "node-"
FRAME_PORT = 9000
METRICS_PORT = 9400
MONITORS = {Role.PROMETHEUS: 9090, Role.GRAFANA: 3000}  # with their ports
RESULTS = "/results"  # where a container has the volume
VOLUME = "results"
USER_ID = 10001  # as in the Dockerfile
MAX_LABEL_CHARACTERS = 40
CLUSTER_DOMAIN = "cluster.local"  # likewise


def host_of(index: int) -> str:
    """A node's host name. Its own name may be no DNS label, or differ from another's only in case."""
    return f"{HOST_PREFIX}{index}"


def label_of(name: str) -> str:
    """The nearest DNS label, short enough to take the suffixes that it is given."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    label = re.sub("[^a-z0-9]+", "-", plain).strip("-")
    if not label[:1].isalpha():
        label = f"net-{label}"
    return label[:MAX_LABEL_CHARACTERS].rstrip("-")
