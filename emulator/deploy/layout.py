"""The names, ports and places that every cluster has."""

import re
import unicodedata

FRAME_PORT = 9000
METRICS_PORT = 9400
MONITORS = {"prometheus": 9090, "grafana": 3000}
RESULTS = "/results"
VOLUME = "results"
USER_ID = 10001  # as in the Dockerfile


def host_of(index: int) -> str:
    """A node's host name. Its own name may be no DNS label, or differ from another's only in case."""
    return f"node-{index}"


def label_of(name: str) -> str:
    """The nearest DNS label, short enough to take the suffixes that it is given."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    label = re.sub("[^a-z0-9]+", "-", plain).strip("-")
    return (label if label[:1].isalpha() else f"net-{label}")[:40].rstrip("-")
