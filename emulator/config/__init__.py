"""From a TOML file, or a dictionary shaped like one, to a resolved `Network`, and back to TOML."""

from emulator.config.examples import bundled
from emulator.config.loading import load
from emulator.config.writing import dumps

__all__ = ["bundled", "dumps", "load"]
