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
from emulator.verify import comparison as verification

_SCRATCH = ".frames"  # in the run directory, since the temporary folder is often memory


class Capture:
    def __init__(
        self, directory: Path, network: Network, chosen: waveform.Choice | None, verify: bool
    ) -> None:
        folder = (directory / _SCRATCH).absolute()
        self._directory, self._network, self._chosen = directory, network, chosen
        self._drawn = [
            waveform.Recording(end, end.tap(folder / f"{i}.gz"))
            for i, end in enumerate(chosen.ends if chosen else ())
        ]
        self._checked = verification.taps_for(network, folder) if verify else None
        self.taps: list[Tap] = [*(tap for _, tap in self._drawn), *(self._checked or ())]

    def finish(self, run: Run) -> tuple[Run, list[str] | None, list[str]]:
        """The run, which may now be a `mismatch`; what it was compared with; and notes for the user."""
        notes: list[str] = []
        if self._chosen:
            waveform.write(self._directory, self._network, self._drawn)
            notes += self._chosen.notes
        if self._checked is None:
            return run, None, notes
        run, verified, remarks = verification.verify(run, self._checked)
        return run, verified, notes + remarks


@contextmanager
def frames(
    directory: Path, network: Network, chosen: waveform.Choice | None, *, verify: bool = False
) -> Iterator[Capture]:
    capture, folder = Capture(directory, network, chosen, verify), directory / _SCRATCH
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
