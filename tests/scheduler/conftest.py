import pytest

from emulator.scheduler import search, solver


@pytest.fixture
def quick_latency(monkeypatch):
    """Less effort on latency, for tests of the period."""
    monkeypatch.setattr(search, "POLISH_STEPS", 40_000)
    monkeypatch.setattr(search, "LATENCY_STEPS", 20_000)


@pytest.fixture
def quick_search(monkeypatch, quick_latency):
    """Less effort on everything, for tests of what holds however far the search gets."""
    monkeypatch.setattr(search, "PERIOD_STEPS", 10_000)
    monkeypatch.setattr(solver, "EFFORT", 0.05)
