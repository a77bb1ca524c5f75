"""What the tests of containers share: an awkward project, Docker, and patience."""

import csv
import json
import subprocess
import urllib.parse
import urllib.request

from tests.support import CASES
from tests.support.processes import wait_for

KEY = b"0f3c9a71d2b84e65a1c7f09b3d5e8246"
NAMES = ["Zoë", "zoë", "1e3", "y"]
WORD = "$HOME $(id) ${X:-y} 'a' \"b\" # c: d"

APP = """
from pathlib import Path

import emulator
from helpers.words import decorated


class Echo(emulator.App):
    def setup(self):
        self.heard = 0
        print("hello")

    def tick(self, now, inbox):
        self.heard += sum(frame[0] for frame in inbox.values())
        return dict.fromkeys(self.outputs, b"\\1")

    def result(self):
        table = Path(__file__).with_name("a table.bin").read_bytes()
        return [decorated(self.params["word"]), table.hex(), self.heard]
"""
LAW = """
import emulator


class Law(emulator.Controller):
    def update(self, sample):
        return 1.0
"""


def awkward_project(root):
    """A ring with names, paths and values that YAML, Compose, DNS or a shell could mistake.

    Returns the arguments that name it. Each node's result is `AWKWARD_RESULT`.
    """
    folder = root / "my $project"
    (folder / "helpers").mkdir(parents=True)
    (folder / "my $app.py").write_text(APP)
    (folder / "law.py").write_text(LAW)
    (folder / "helpers/__init__.py").write_text("")
    (folder / "helpers/words.py").write_text("def decorated(word):\n    return f'<{word}>'\n")
    (folder / "unrelated.py").write_text("PASSWORD = 'not for the containers'\n")
    (folder / "a table.bin").write_bytes(b"\xff\x00\xfe")
    (folder / "the $key").write_bytes(KEY)
    (folder / "the $key").chmod(0o600)
    text = f"""
        run.ticks = 3000
        controller.kind = "law.py:Law"
        transport.key_file = "the $key"
        app = {{ use = "my $app.py:Echo", params = {{ word = {json.dumps(WORD)} }} }}
    """
    for name, after in zip(NAMES, NAMES[1:] + NAMES[:1], strict=True):
        text += f'[[node]]\nname = "{name}"\n[[link]]\nbetween = ["{name}", "{after}"]\n'
    (folder / "Réseau 1.toml").write_text(text, encoding="utf-8")
    return [folder / "Réseau 1.toml", "--include", folder / "a table.bin"]


AWKWARD_RESULT = [f"<{WORD}>", "ff00fe", 2 * (3000 - 64)]


def docker(*arguments, **options):
    done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def inventory():
    """Every container, network and volume that the engine has."""
    return {kind: set(docker(*kind.split(), "-q").split()) for kind in ("ps -a", "network ls", "volume ls")}


def eventually(check, timeout_s=180):
    """As `wait_for`, at a pace that suits a call to Docker."""
    return wait_for(check, patience_s=timeout_s, pause_s=0.5)


def summary_of(directory):
    return json.loads((directory / "summary.json").read_text())


def results_of(directory):
    return {name: node["result"] for name, node in summary_of(directory)["nodes"].items()}


def occupancies(path):
    with path.open(encoding="utf-8") as file:
        return sorted(
            (row["source"], row["target"], row["tick"], row["occupancy"]) for row in csv.DictReader(file)
        )


def has_expected_rows(directory, case):
    return occupancies(directory / "buffers.csv") == occupancies(CASES / f"{case}.expected.csv")


class Prometheus:
    def __init__(self, url):
        self.url = url

    def get(self, path, **parameters):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(
            f"{self.url}/api/v1/{path}?{urllib.parse.urlencode(parameters)}", timeout=60
        ) as answer:
            return json.load(answer)["data"]

    def query(self, query, **parameters):
        """Labels and values."""
        found = self.get("query", query=query, **parameters)["result"]
        return [(series["metric"], float(series["value"][1])) for series in found]

    def history(self, query, start_s, end_s, step_s=0.25):
        """Each series' labels, and its values by time. Several steps fall between two scrapes."""
        found = self.get("query_range", query=query, start=start_s, end=end_s, step=step_s)["result"]
        return [(each["metric"], {at: float(value) for at, value in each["values"]}) for each in found]

    def value(self, query):
        """The one value of a query; None if it has none, or Prometheus has not started."""
        try:
            found = self.query(query)
        except OSError as error:
            assert getattr(error, "code", 503) == 503, error.read()
            return None
        return found[0][1] if found else None
