"""The kinds of Grafana panel that the dashboards are made of, with what the SDK leaves unset.

Each must also show something true when its query has no result. docs/metrics.md says what Grafana demands.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # of the schema that provisioning reads
    from grafana_foundation_sdk.builders import (
        bargauge,
        common,
        dashboard,
        nodegraph,
        prometheus,
        stat,
        statetimeline,
        table,
        timeseries,
    )
    from grafana_foundation_sdk.cog.encoder import JSONEncoder
    from grafana_foundation_sdk.models import common as kinds
    from grafana_foundation_sdk.models import dashboard as models
    from grafana_foundation_sdk.models.prometheus import PromQueryFormat

from emulator.deploy.queries import labelled

SOURCE_UID = "bittide-prometheus"
SOURCE = kinds.DataSourceRef(type_val="prometheus", uid=SOURCE_UID)
TAG = "bittide"
_NOTHING_YET = "Nothing in this period"
_NO_STATE = -1

Panel = Any  # the SDK's builders of panels share their methods but no base class
Steps = Sequence[tuple[float | None, str]]  # from this value up, this colour
Words = Mapping[int, tuple[str, str]]  # for this value, this text and colour


def _query(expression: str, ref_id: str = "A") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).ref_id(ref_id)


def _rows(expression: str, ref_id: str = "A") -> prometheus.Dataquery:
    """A query for the values of this moment, as a table."""
    return _query(expression, ref_id).instant().format(PromQueryFormat.TABLE)


def _titled(panel: Panel, title: str, about: str, width: int, height: int) -> Panel:
    """A panel with its heading and its size, in Grafana's grid of 24 columns."""
    return panel.title(title).description(about).datasource(SOURCE).span(width).height(height)


def _thresholds(steps: Steps) -> dashboard.ThresholdsConfig:
    levels = [models.Threshold(value=value, color=colour) for value, colour in steps]
    return dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(levels)


def _mappings(words: Words) -> list[models.ValueMapping]:
    results = {str(value): models.ValueMappingResult(*shown) for value, shown in words.items()}
    return [models.ValueMap(options=results)]


def _latest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"]).values(False)


def number(
    title: str,
    about: str,
    query: str,
    *,
    unit: str = "none",
    steps: Steps = ((None, "text"),),
    words: Words | None = None,
    absent: str = "–",
    width: int = 4,
) -> Panel:
    """One value, now. With `words`, a coloured tile that says what the value means."""
    panel = (
        _titled(stat.Panel(), title, about, width=width, height=4)
        .with_target(_query(query).instant())
        .unit(unit)
        .no_value(absent)
        .thresholds(_thresholds([(None, "transparent")] if words else steps))
        .reduce_options(_latest())
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .color_mode(kinds.BigValueColorMode.BACKGROUND if words else kinds.BigValueColorMode.VALUE)
    )
    return panel.mappings(_mappings(words)) if words else panel


def chart(
    title: str,
    about: str,
    queries: Mapping[str, str],
    *,
    unit: str = "none",
    lines: Steps = (),
    absent: str = _NOTHING_YET,
    width: int = 12,
) -> Panel:
    """Values over time. `queries` maps each legend to its query, and `lines` marks levels."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(kinds.LegendDisplayMode.LIST)
    tooltip = common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI).sort(kinds.SortOrder.DESCENDING)
    panel = (
        _titled(timeseries.Panel(), title, about, width=width, height=9)
        .unit(unit)
        .no_value(absent)
        .show_points(kinds.VisibilityMode.NEVER)
        .legend(legend.placement(kinds.LegendPlacement.BOTTOM))
        .tooltip(tooltip)
    )
    for ref_id, (name, query) in zip("ABCD", queries.items(), strict=False):
        panel.with_target(_query(query, ref_id).range().legend_format(name))
    if lines:
        style = common.GraphThresholdsStyleConfig().mode(kinds.GraphThresholdsStyleMode.DASHED)
        panel.thresholds(_thresholds(lines)).thresholds_style(style)
    return panel


def bars(title: str, about: str, legend: str, query: str, *, steps: Steps, absent: str) -> Panel:
    """A bar from empty to full for each series, now."""
    return (
        _titled(bargauge.Panel(), title, about, width=12, height=12)
        .with_target(_query(query).instant().legend_format(legend))
        .unit("percentunit")
        .no_value(absent)
        .min(0)
        .max(1)
        .thresholds(_thresholds(steps))
        .reduce_options(_latest())
        .orientation(kinds.VizOrientation.HORIZONTAL)
        .display_mode(kinds.BarGaugeDisplayMode.BASIC)
    )


def timeline(
    title: str, about: str, legend: str, query: str, words: Words, absent: str = _NOTHING_YET
) -> Panel:
    """A band for each series, coloured by its state over time.

    With no series, Grafana would complain of a missing time field. So one band then says `absent`.
    """
    band = f"vector({_NO_STATE})"
    for label in re.findall(r"{{(\w+)}}", legend):
        band = labelled(band, label, "–")
    in_period = f"last_over_time(({query})[$__range:$__interval] @ end())"
    query = f"({query}) or ({band} unless on () {in_period})"
    return (
        _titled(statetimeline.Panel(), title, about, width=12, height=9)
        .with_target(_query(query).range().legend_format(legend))
        .mappings(_mappings({**words, _NO_STATE: (absent, "gray")}))
        .color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.FIXED).fixed_color("gray"))
        .merge_values(True)
        .legend(common.VizLegendOptions().show_legend(False))
    )


def listing(title: str, about: str, query: str, value: str | None, *, absent: str) -> Panel:
    """A table of the query's labels, now, with its values under the heading `value`."""
    options = {
        "excludeByName": {"Time": True, "Value": value is None},
        "renameByName": {"Value": value} if value else {},
    }
    return (
        _titled(table.Panel(), title, about, width=12, height=9)
        .with_target(_rows(query))
        .with_transformation(models.DataTransformerConfig(id_val="organize", options=options))
        .unit("none")
        .no_value(absent)
    )


def graph(title: str, about: str, nodes: str, edges: str) -> Panel:
    """A node graph. It ignores renamed fields, so the queries must give id, source and target.

    The queries must not be named "nodes" and "edges". Grafana takes a result of either name even if it is
    empty, and then fails for want of an id. Under any other name, it takes only a result that has ids.
    """
    return (
        _titled(nodegraph.Panel(), title, about, width=12, height=12)
        .with_target(_rows(nodes, "A"))
        .with_target(_rows(edges, "B"))
    )


def to_json(
    uid: str,
    title: str,
    panels: Sequence[Panel],
    *,
    faults: str,
    nodes: str | None = None,
    rows: Mapping[str, Sequence[Panel]] | None = None,
) -> str:
    """A dashboard that marks `faults` on its charts and, given `nodes`, lets one choose $node.

    `rows` are more panels, each lot folded away under its title.
    """
    marks = (
        dashboard.AnnotationQuery()
        .name("Faults")
        .datasource(SOURCE)
        .enable(True)
        .icon_color("red")
        .expr(faults)
        .step("1s")
        .title_format("{{kind}} at {{node}}")
    )
    others = dashboard.DashboardLink("bittide").type(models.DashboardLinkType.DASHBOARDS).tags([TAG])
    board = (
        dashboard.Dashboard(title)
        .uid(uid)
        .tags([TAG])
        .time("now-3m", "now")
        .refresh("2s")
        .timepicker(dashboard.TimePicker().refresh_intervals(["1s", "2s", "5s", "30s"]))
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .annotation(marks)
        .link(others.keep_time(True))
    )
    if nodes:
        board.with_variable(
            dashboard.QueryVariable("node")
            .label("Node")
            .datasource(SOURCE)
            .query(nodes)
            .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
            .sort(models.VariableSort.NATURAL_ASC)
        )
    ids = itertools.count(1)
    for panel in panels:
        board.with_panel(panel.id(next(ids)))
    for heading, folded in (rows or {}).items():
        row = dashboard.Row(heading).id(next(ids)).collapsed(True)
        for panel in folded:
            row.with_panel(panel.id(next(ids)))
        board.with_row(row)
    # Unless told otherwise, the SDK hides these in a menu.
    marks.build().placement = None  # type: ignore[assignment]
    others.build().placement = None  # type: ignore[assignment]
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build()) + "\n"
