"""[controller], and the `controller` of each [[node]], whose keys fall back on it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from emulator.config import limits, schema
from emulator.config.errors import ConfigError, Key, show
from emulator.config.places import Folder
from emulator.model.network import BUNDLED_CONTROLLERS, ControllerSpec, Network
from emulator.theory import gains


@dataclass(frozen=True)
class _Law:
    """One controller as it was written, with its fallbacks."""

    kind: str
    values: dict[str, Any]  # of the keys that its kind uses; None for one that was left out

    def lacks(self, name: str) -> bool:
        return name in self.values and self.values[name] is None

    def spec(self, shared: schema.Controller, derived: dict[str, Any]) -> ControllerSpec:
        values = self.values | {name: value for name, value in derived.items() if self.lacks(name)}
        step = values.get("step")
        limit = values.get("limit")
        reframe_after = values.get("reframe_after")
        return ControllerSpec(
            kind=self.kind,
            kp=values.get("kp") or 0.0,
            ki=values.get("ki") or 0.0,
            poll_period=shared.poll_period,
            delay=shared.delay,
            reframe_after=None if reframe_after == "stable" else reframe_after,
            step_ppm=None if step is None else float(step),
            limit_ppm=None if limit is None else float(limit),
            params=values.get("params") or {},
        )


def with_controllers(network: Network, document: schema.Document, folder: Folder) -> Network:
    """`network` with the controllers of the document, and with every gain that they leave out derived."""
    table = document.controller
    shared = _law(table, table, ("controller",), folder)
    own = {}
    for index, node in enumerate(document.node):
        if node.controller is not None:
            key = ("node", index, "controller")
            own[node.name] = _law(node.controller, table, key, folder)
            _refuse_in_vain(node.controller, key, [own[node.name]], document)
    _refuse_in_vain(table, ("controller",), [shared, *own.values()], document)

    def given(**derived: Any) -> Network:
        specs = {name: law.spec(table, derived) for name, law in own.items()}
        return network.with_controllers(shared.spec(table, derived), specs)

    missing = {name for name in schema.DERIVED_KEYS for law in (shared, *own.values()) if law.lacks(name)}
    if not missing:
        return given()
    from emulator.theory.coupling import Coupling  # imported late, since it loads numpy

    kp = 0.0
    coupling = None
    if "kp" in missing:
        even = gains.with_even_gain(given(kp=1.0), 1.0)
        coupling = Coupling(even)
        kp = gains.derive_kp(even, coupling)
    derived = given(kp=kp)
    if coupling is None or own:
        coupling = Coupling(derived)

    def with_ki(law: _Law) -> ControllerSpec:
        spec = law.spec(table, {"kp": kp})
        if not law.lacks("ki"):
            return spec
        return replace(spec, ki=gains.derive_ki(derived.overall_controller.kp, coupling, own_kp=spec.kp))

    derived = network.with_controllers(with_ki(shared), {name: with_ki(law) for name, law in own.items()})
    if "reframe_after" not in missing:
        return derived
    ticks = gains.derive_reframe_after(derived, Coupling(derived) if own else coupling)

    def whole(law: _Law) -> ControllerSpec:
        spec = with_ki(law)
        return replace(spec, reframe_after=min(ticks, limits.TICKS)) if law.lacks("reframe_after") else spec

    return network.with_controllers(whole(shared), {name: whole(law) for name, law in own.items()})


def _law(
    table: schema.Controller | schema.NodeController, shared: schema.Controller, key: Key, folder: Folder
) -> _Law:
    if table.kind is None:
        kind = folder.code(shared.kind, ("controller", "kind"), BUNDLED_CONTROLLERS)
    else:
        kind = folder.code(table.kind, (*key, "kind"), BUNDLED_CONTROLLERS)
    values = {}
    for name in schema.used_controller_keys(kind):
        value = getattr(table, name)
        values[name] = getattr(shared, name) if value is None else value
    if "params" in values:
        values["params"] = (shared.params or {}) | (table.params or {})
    return _Law(kind, values)


def _refuse_in_vain(
    table: schema.Controller | schema.NodeController,
    key: Key,
    laws: Collection[_Law],
    document: schema.Document,
) -> None:
    """Refuse a key that none of the controllers which read this table can follow. The first is its own."""
    kind = next(iter(laws)).kind
    for name in schema.unused_controller_keys(kind):
        value = getattr(table, name)
        if value not in (None, {}) and not any(name in law.values for law in laws):
            written = show(table.kind or document.controller.kind)
            fix = _fix_for_unused_key(kind, name, value)
            raise ConfigError((*key, name), f"this does nothing with kind = {written}. {fix}")
    if table.reframe_after == "stable" and document.boot is None:
        raise ConfigError((*key, "reframe_after"), "only a boot finds a network stable. Add [boot].")


def _fix_for_unused_key(kind: str, name: str, value: object) -> str:
    if kind not in BUNDLED_CONTROLLERS:
        return f"Pass it to your class as params = {{ {name} = {show(value)} }}."
    kinds = (*BUNDLED_CONTROLLERS, "file.py:Class")
    kinds_that_use_it = [other for other in kinds if name not in schema.unused_controller_keys(other)]
    return f'Remove it, or set kind = "{kinds_that_use_it[0]}".'
