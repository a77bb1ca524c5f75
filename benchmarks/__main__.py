"""Print every figure: python -m benchmarks [--rounds N] [GROUP ...]"""

from __future__ import annotations

import argparse
import compileall
import os
import platform
from importlib import import_module
from pathlib import Path

import emulator

GROUPS = ("speed", "languages", "scale", "live", "predict", "twin", "lsn", "schedule")
ONLY_BY_NAME = ("largest",)  # which needs about 10 GB of memory


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="each figure is the median of this many")
    known = GROUPS + ONLY_BY_NAME
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(known)}")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(known):
        parser.error(f"no group {', '.join(unknown)}; choose from {', '.join(known)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    compileall.compile_dir(Path(emulator.__file__).parent, quiet=1)  # as installing does
    for group in options.groups or GROUPS:
        print(f"\n{group}", flush=True)
        for name, value in import_module(f"benchmarks.{group}").measure(options.rounds).items():
            print(f"  {value:>12,.{0 if value >= 100 else 2}f}  {name}", flush=True)


if __name__ == "__main__":
    main()
