import os
import signal
import subprocess
import sys

import pytest

# A shell starts background jobs with SIGINT ignored, and the commands under test would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
# So does `nohup` with SIGHUP. Unlike being ignored, a handler is not inherited.
if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda number, frame: None)

SPIN = """
import os, sys, threading
threading.Thread(target=lambda: (sys.stdin.read(), os._exit(0))).start()
while True: pass
"""


@pytest.fixture
def busy_cpus():
    """One spinning process per core. Each ends when its pipe closes, however the test ends."""
    spinners = [
        subprocess.Popen([sys.executable, "-c", SPIN], stdin=subprocess.PIPE)
        for _ in range(os.cpu_count() or 1)
    ]
    yield
    for spinner in spinners:
        spinner.communicate()


@pytest.fixture
def bittide(tmp_path):
    """Runs the command as a user would, in a scratch folder unless `cwd` is given."""

    def run(*arguments, cwd=tmp_path, timeout=300, **options):
        command = [sys.executable, "-m", "emulator", *map(str, arguments)]
        return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=timeout, **options)

    return run
