"""The pytest plugin: the `emulate` fixture and the `bittide` marker.

    @pytest.mark.bittide(on=["twin", "cluster"], seeds=3, offsets="100 ppm", relabel=True)
    def test_relay(emulate):
        assert emulate("line.toml", Relay, ticks=1000).results["n2"] == 1

Every pytest session that has the package installed loads this module, so the emulator itself is imported
only once a test calls the fixture.
"""

from __future__ import annotations

import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from enum import StrEnum
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pytest

from emulator.errors import InputError

if TYPE_CHECKING:
    from emulator.api import Config, Overrides, Result
    from emulator.exploring.repeating import Repeater
    from emulator.model.network import Network
    from emulator.programs.given import Applications

__all__ = ["Emulate"]

_REAL_STDERR = pytest.StashKey[int]()  # a descriptor that pytest does not capture
_WARNING_PROPERTY = "bittide_warning"  # a test's report carries these, even from another process
_RELABEL_TICKS = 10**6  # a start tick moves by up to this, either way


class _Place(StrEnum):
    """Where a test runs its network."""

    TWIN = "twin"
    CLUSTER = "cluster"  # a process for each node


_PLACES = tuple(place.value for place in _Place)


class _Variant(NamedTuple):
    """One repetition of a test: a value for each of the marker's keywords."""

    on: str = _Place.TWIN.value
    seed: int | None = None
    offsets: str | Mapping[str, str] | None = None
    relabel: bool | Mapping[str, int] = False
    explore: int | None = None  # how many schedules of faults to try
    ever_on_cluster: bool = False  # whether the marker asks for a cluster, in this repetition or another


class Emulate:
    """What the `emulate` fixture gives. Call it to run a configuration."""

    def __init__(self, variant: _Variant, test: pytest.Item, folders: pytest.TempPathFactory) -> None:
        self.on = variant.on
        """Where this test runs: "twin" or "cluster"."""
        self.start_ticks: dict[str, int] = {}
        """Each node's first tick in the latest call."""
        self._variant = variant
        self._test = test
        self._home = test.path.parent
        self._folders = folders
        self._repeater: Repeater | None = None

    def __call__(
        self,
        config: Config,
        app: Applications = None,
        *,
        ticks: int | None = None,
        params: Mapping[str, Any] | None = None,
        overrides: Overrides = (),
        check: bool = True,
        verify: bool = False,
        waveform: bool | str | Iterable[str] | None = None,
        waveform_ticks: range | str | None = None,
        waveform_skip_idle: bool = False,
    ) -> Result:
        """Run `config`, with `app` on every node or on those that it names.

        With `check`, a run that does not end `ok` fails the test. Only a cluster has anything to `verify`.
        """
        __tracebackhide__ = True
        from emulator import api
        from emulator.config.effects import without_seed_warning
        from emulator.config.loading import with_ignored
        from emulator.programs.given import with_apps
        from emulator.programs.loading import providing
        from emulator.report.verdict_text import headline, warning_lines
        from emulator.tracebacks import users_frames

        try:
            network = self._varied(self._beside_test(config), overrides, ticks)
            network, classes = with_apps(network, app, params, self._home)
            if (
                app
                or self._repeater
                or self._variant.relabel is True
                or isinstance(self._variant.offsets, str)
            ):
                network = without_seed_warning(network)  # the marker or the application draws from it
            network = with_ignored(network, self._arguments_in_vain(network, app, overrides, ticks, verify))
            with providing(classes):
                _require_end(network)
            self.start_ticks = dict(network.start_ticks)
            options: dict[str, Any] = {
                "waveform": waveform,
                "waveform_ticks": waveform_ticks,
                "waveform_skip_idle": waveform_skip_idle,
            }
            with providing(classes), self._surroundings() as errors:
                if self._repeater:
                    result = self._repeater.run(network, **options)
                else:
                    engine = partial(api.run, verify=verify) if self.on == _Place.CLUSTER else api.twin
                    result = engine(network, out=self._folders.mktemp("bittide"), report=False, **options)
        except InputError as error:
            raise InputError(str(error)) from None  # the message says it all
        # Drawn faults are meant to leave work undone, so only the run without them has its warnings told.
        warnings = warning_lines(result.summary) if not self._repeater or self._repeater.is_first else []
        self._test.user_properties += [(_WARNING_PROPERTY, line) for line in warnings]
        if check and not result.ok:
            traceback = result.summary["error"].get("traceback") or ""
            message = f"{traceback}{headline(result.summary)}\nThe run is in {result.directory}"
            if errors:
                raise pytest.fail.Exception(message).with_traceback(users_frames(errors[-1]))
            pytest.fail(message)
        if warnings and self._test.config.getoption("bittide_strict"):
            pytest.fail("\n".join([*warnings, f"The run is in {result.directory}"]))
        return result

    def _explore(self, test: Callable[[], object], runs: int) -> None:
        """Call the test under each of so many schedules of faults, or until it fails."""
        __tracebackhide__ = True
        from emulator.exploring.repeating import Repeater

        failures = (Exception, pytest.fail.Exception)
        skips = (pytest.skip.Exception, pytest.xfail.Exception)
        repeater = Repeater(test, self._folders.mktemp("bittide") / "explored", failures, skips)
        self._repeater = repeater
        try:
            repeater.explore(runs)
        finally:
            self._repeater = None
            warnings = [f"warning: {warning.message}" for warning in repeater.warnings]
            self._test.user_properties += [(_WARNING_PROPERTY, line) for line in warnings]
        if warnings and self._test.config.getoption("bittide_strict"):
            pytest.fail("\n".join(warnings))

    @contextmanager
    def _surroundings(self) -> Iterator[list[BaseException]]:
        """Fit a run into pytest. Under --pdb, the list gets the exception that fails the twin."""
        from emulator.guard.client import surroundings

        errors: list[BaseException] = []
        config = self._test.config
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(surroundings, "report_descriptor", config.stash.get(_REAL_STDERR, 2))
            if config.getoption("usepdb", default=False):
                patch.setattr(surroundings, "on_error", errors.append)
            yield errors

    def _arguments_in_vain(
        self, network: Network, app: object, overrides: Overrides, ticks: int | None, verify: bool
    ) -> Iterator[str]:
        """A message for each argument that has no effect in any of the test's repetitions."""
        from emulator.config import effects
        from emulator.config.overrides import names_in

        for name, parts in names_in(overrides).items():
            *_, key = parts
            chooses_app = name == "app.use" or (key == "app" and "params" not in parts)
            if chooses_app and app and not isinstance(app, Mapping):
                yield f"The override of {name} does nothing, since emulate() is given the application."
            if key in ("offset", "spread") and "node" in parts[:2] and isinstance(self._variant.offsets, str):
                yield f"The override of {name} does nothing, since the marker's offsets take its place."
            if ticks is not None and name in ("run.ticks", "run.duration"):
                yield f"The override of {name} does nothing, since ticks={ticks} gives the length too."
            if self._variant.seed is not None and name == "run.seed":
                yield "The override of run.seed does nothing, since the marker's seeds take its place."
        if self.on == _Place.CLUSTER:
            yield from effects.for_run(overrides)
        elif not self._variant.ever_on_cluster:
            yield from (effects.for_explore if self._repeater else effects.for_twin)(network, overrides)
            if verify:
                yield 'verify=True does nothing on the twin. Add @pytest.mark.bittide(on="cluster").'

    def _beside_test(self, config: Config) -> Config:
        """A file beside the test comes before one of the same name in the working folder."""
        if isinstance(config, str | Path) and (self._home / config).is_file():
            return self._home / config
        return config

    def _varied(self, config: Config, overrides: Overrides, ticks: int | None) -> Network:
        """The network with this variant's seed, offsets and start ticks."""
        from emulator.config import draws, load
        from emulator.config.quantities import parse_quantity
        from emulator.programs.given import check_nodes

        offsets = self._variant.offsets
        relabel = self._variant.relabel
        changes: dict[str, object] = {"run.ticks": ticks, "run.seed": self._variant.seed}
        changes = {key: value for key, value in changes.items() if value is not None}
        network = load(config, _joined(overrides, changes))
        seed = network.run.seed
        if isinstance(offsets, str):
            spread_ppm = parse_quantity(offsets, "ppm")
            offsets = {name: f"{draws.offset_ppm(spread_ppm, seed, name):f} ppm" for name in network.index}
        if relabel is True:
            relabel = {
                name: draws.below(2 * _RELABEL_TICKS + 1, seed, f"relabel:{name}") - _RELABEL_TICKS
                for name in network.index
            }
        check_nodes(network, [*(offsets or ()), *(relabel or ())])
        for name, offset in (offsets or {}).items():
            changes[f'node."{name}".offset'] = offset
        for name, shift in (relabel or {}).items():
            changes[f'node."{name}".start_tick'] = network.start_ticks[name] + shift
        if not (offsets or relabel):
            return network
        return load(config, _joined(overrides, changes))


def _require_end(network: Network) -> None:
    from emulator.programs import loading
    from emulator.programs.isolation.program import may_end_run

    with loading.scope():
        if network.run.ticks is None and not may_end_run(network):
            raise InputError(
                "A test needs an end. Give emulate() ticks=1000, set run.ticks, or call self.end_run()."
            )


def _joined(overrides: Overrides, changes: Mapping[str, object]) -> Overrides:
    """The caller's overrides and then these changes, in whichever form the overrides have."""
    if isinstance(overrides, Mapping):
        return {**overrides, **changes}
    given = [overrides] if isinstance(overrides, str) else overrides
    return [*given, *(f"{key}={value}" for key, value in changes.items())]


@pytest.fixture
def emulate(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Emulate:
    """Runs a bittide configuration: emulate("ring.toml", MyApp, ticks=1000).results

    It runs on the twin, unless @pytest.mark.bittide or --bittide-on says otherwise.
    """
    return Emulate(getattr(request, "param", _Variant()), request.node, tmp_path_factory)


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("bittide")
    group.addoption("--bittide-strict", action="store_true", help="Fail a test whose run gives a warning.")
    group.addoption(
        "--bittide-on",
        choices=_PLACES,
        help="Run every test that uses `emulate` here, whatever its marker says.",
    )


def pytest_configure(config: pytest.Config) -> None:
    with suppress(OSError):  # nothing is captured yet
        config.stash[_REAL_STDERR] = os.dup(2)
        config.add_cleanup(lambda: os.close(config.stash[_REAL_STDERR]))
    config.addinivalue_line(
        "markers",
        "bittide(on='twin', seeds=None, offsets=None, relabel=False, explore=None):"
        " repeat a test that uses `emulate`",
    )


def pytest_runtest_setup(item: pytest.Item) -> None:
    """A marker on a class or a module may cover other tests too, but one on the test itself is a mistake."""
    is_marked = any(marker.name == "bittide" for marker in item.own_markers)
    if is_marked and "emulate" not in getattr(item, "fixturenames", ()):
        line = "warning: @pytest.mark.bittide does nothing, since this test does not use the fixture emulate."
        item.user_properties.append((_WARNING_PROPERTY, line))
        if item.config.getoption("bittide_strict"):
            pytest.fail(line, pytrace=False)


@pytest.hookimpl(hookwrapper=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> Iterator[None]:
    """Under `explore`, pytest calls a function that calls the test's own many times."""
    __tracebackhide__ = True
    emulate = pyfuncitem.funcargs.get("emulate")
    if not (
        isinstance(emulate, Emulate) and emulate.on == _Place.TWIN and (runs := emulate._variant.explore)
    ):
        yield
        return
    test = pyfuncitem.obj

    @wraps(test)
    def exploring(**arguments: object) -> None:
        __tracebackhide__ = True
        emulate._explore(partial(test, **arguments), runs)

    pyfuncitem.obj = exploring
    yield
    pyfuncitem.obj = test


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    """List the runs' warnings. They are not Python's warnings, which some suites turn into errors."""
    tests_by_warning: dict[str, dict[str, None]] = {}  # the tests as an ordered set
    for report in itertools.chain.from_iterable(terminalreporter.stats.values()):
        for name, line in getattr(report, "user_properties", ()):
            if name == _WARNING_PROPERTY:
                tests_by_warning.setdefault(line, {})[report.nodeid] = None
    if not tests_by_warning:
        return
    terminalreporter.section("bittide warnings", yellow=True)
    for line, tests in tests_by_warning.items():
        terminalreporter.write_line("\n".join([*tests, f"  {line}"]))
    if not terminalreporter.config.getoption("bittide_strict"):
        terminalreporter.write_line(
            "These runs may not show what their tests mean. --bittide-strict fails them."
        )


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Repeat each test that uses `emulate` for every variant that its markers ask for."""
    if "emulate" not in metafunc.fixturenames:
        return
    options: dict[str, Any] = {}
    for marker in metafunc.definition.iter_markers("bittide"):  # the nearest first
        if marker.args or not set(marker.kwargs) <= {"on", "seeds", "offsets", "relabel", "explore"}:
            _refuse("takes only the keywords on, seeds, offsets, relabel and explore")
        options = {**marker.kwargs, **options}
    wanted = options.get("on")
    ever_on_cluster = _Place.CLUSTER in (wanted if isinstance(wanted, list | tuple) else [wanted])
    if options.get("explore") is not None:
        _check_exploring(options["explore"], wanted, metafunc.function)
    if place := metafunc.config.getoption("bittide_on"):
        options["on"] = place
    if options:
        variants = [each._replace(ever_on_cluster=ever_on_cluster) for each in _variants(**options)]
        metafunc.parametrize("emulate", variants, indirect=True, ids=[_label(each) for each in variants])


def _check_exploring(runs: object, on: object, test: object) -> None:
    if type(runs) is not int or runs < 1:
        _refuse(f"has explore as a count of runs, 1 or more, and not {runs!r:.80}")
    if on in (_Place.CLUSTER, [_Place.CLUSTER], (_Place.CLUSTER,)):
        _refuse(
            'explores on the twin, so on="cluster" leaves nothing to explore. Write on=["twin", "cluster"]'
        )
    if inspect.iscoroutinefunction(test):
        _refuse("cannot explore with an async test, which it could not call again and again")


def _variants(
    on: Any = _Place.TWIN.value,
    seeds: Any = None,
    offsets: Any = None,
    relabel: Any = False,
    explore: Any = None,
) -> list[_Variant]:
    """Every combination of the values that the marker gives for its keywords."""
    places = _choices(on, str, 'has on="twin" or on="cluster"')
    if not set(places) <= set(_PLACES):
        _refuse(f'has on="twin" or on="cluster", and not {on!r:.80}')
    if isinstance(seeds, int) and seeds < 1:
        _refuse(f"has seeds as a count of 1 or more, and not {seeds}")
    if isinstance(seeds, int):
        seeds = range(1, seeds + 1)
    combinations = itertools.product(
        places,
        _choices(seeds, int | None, "has seeds as a count"),
        _choices(offsets, (str, Mapping, type(None)), 'has offsets as "100 ppm" or {"n0": "-5 ppm"}'),
        _choices(relabel, (bool, Mapping), 'has relabel as True, False or {"n0": 1000}'),
        [explore],
    )
    return [_Variant(*combination) for combination in combinations]


def _choices(value: Any, kinds: Any, complaint: str) -> Sequence[Any]:
    """The values of a keyword, which may be given as one or as a list. Each must be of one of these kinds."""
    values = value if isinstance(value, list | tuple | range) else [value]
    if not values or not all(isinstance(each, kinds) for each in values):
        _refuse(f"{complaint}, or a list of those, and not {value!r:.80}")
    return values


def _label(variant: _Variant) -> str:
    """The variant's part of a test's id, such as twin-seed2-100ppm-relabelled."""
    parts = [variant.on]
    if variant.seed is not None:
        parts.append(f"seed{variant.seed}")
    if isinstance(variant.offsets, str):
        parts.append(variant.offsets.replace(" ", ""))
    elif variant.offsets:
        parts.append("offsets")
    if variant.relabel:
        parts.append("relabelled")
    return "-".join(part for part in parts if part)


def _refuse(complaint: str) -> None:
    pytest.fail(f"@pytest.mark.bittide {complaint}.", pytrace=False)
