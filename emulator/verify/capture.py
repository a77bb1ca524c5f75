"""Keeping a run's frames for as long as its waveform and its verification need them."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emulator.model.network import Network
from emulator.model.records import Tap
from emulator.store import waveform
from emulator.store.collect import Run
from emulator.store.files import cannot_write
from emulator.verify import comparison
from emulator.verify.comparison import Shelter, Verification

_SCRATCH = ".frames"  # in the run directory, since the temporary folder is often memory


class Capture:
    """The taps that a run must attach, and what is done with their frames once it has ended."""

    def __init__(
        self, directory: Path, network: Network, chosen: waveform.Choice | None, verify: bool
    ) -> None:
        self._directory = directory
        self._network = network
        self._chosen = chosen
        folder = (directory / _SCRATCH).absolute()
        self._recordings = [
            waveform.Recording(end, end.tap(folder / f"{number}.gz"), bool(chosen and chosen.skip_idle))
            for number, end in enumerate(chosen.ends if chosen else ())
        ]
        self._taps_to_verify = comparison.taps_for(network, folder) if verify else None
        self.taps: list[Tap] = [recording.tap for recording in self._recordings]
        self.taps += self._taps_to_verify or []

    def finish(self, run: Run, shelter: Shelter | None = None) -> Verification:
        """Write the waveform and verify the run, if each was asked for. The notes are those of both."""
        notes: list[str] = []
        if self._chosen:
            waveform.write(self._directory, self._network, self._recordings)
            notes += self._chosen.notes
        if self._taps_to_verify is None:
            return Verification(run, None, notes)
        verification = comparison.verify(run, self._taps_to_verify, shelter)
        return verification._replace(notes=notes + verification.notes)


@contextmanager
def frames(
    directory: Path, network: Network, chosen: waveform.Choice | None, *, verify: bool = False
) -> Iterator[Capture]:
    """A `Capture` whose files are deleted when the context ends."""
    capture = Capture(directory, network, chosen, verify)
    folder = directory / _SCRATCH
    shutil.rmtree(folder, ignore_errors=True)  # what a killed run left
    try:
        if capture.taps:
            try:
                folder.mkdir()
            except OSError as error:
                raise cannot_write(folder, error) from None
        yield capture
    finally:
        shutil.rmtree(folder, ignore_errors=True)
