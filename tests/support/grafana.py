"""What Grafana would make of a panel's query results. docs/metrics.md lists the demands.

They were read from these files of Grafana's source, since no test can run it:

    every type       public/app/features/panel/components/PanelDataErrorView.tsx
    tables of rows   packages/grafana-prometheus/src/result_transformer.ts
    stat, bargauge   packages/grafana-data/src/field/fieldDisplay.ts
    timeseries       public/app/plugins/panel/timeseries/utils.ts
    state-timeline   public/app/core/components/TimelineChart/utils.ts
    table            public/app/plugins/panel/table/TablePanel.tsx
    nodeGraph        public/app/plugins/panel/nodeGraph/utils.ts and NodeGraph.tsx
"""

import json
import math
import re
from typing import NamedTuple

from emulator.deploy.dashboards import dashboards

PERIOD_S = 180
VARIABLES = {"$__rate_interval": "4s", "$__interval": "1s", "$__range": f"{PERIOD_S}s"}  # as Grafana has them
_LABEL_IN_LEGEND = re.compile(r"{{(\w+)}}")


class Series(NamedTuple):
    labels: dict[str, str]
    values: dict[float, float]  # by time


class Graph(NamedTuple):
    nodes: dict[str, dict]  # the rows, by id
    edges: dict[str, dict]


def filled(query, node):
    for name, value in (VARIABLES | {"$node": node}).items():
        query = query.replace(name, value)
    assert "$" not in query
    return query


def every_panel():
    """The panels of all the dashboards, folded or not, by title."""
    found = [panel for text in dashboards().values() for panel in json.loads(text)["panels"]]
    found += [folded for row in found for folded in row.get("panels", ())]
    panels = [panel for panel in found if panel["type"] != "row"]
    assert len({panel["title"] for panel in panels}) == len(panels)
    return {panel["title"]: panel for panel in panels}


def screen(prometheus, time_s, node):
    """What each panel shows at a time, by title, with `node` chosen. A panel that would fail raises."""
    shown = {}
    for title, panel in every_panel().items():
        try:
            results = [_fetch(prometheus, target, int(time_s), node) for target in panel["targets"]]
            shown[title] = draw(panel, results)
        except Exception as error:
            error.add_note(f"in the panel {title!r} at {time_s}")
            raise
    return shown


def draw(panel, results):
    """What a panel shows, given a list of `Series` for each of its queries."""
    return _TYPES[panel["type"]](panel, results)


def _fetch(prometheus, target, time_s, node):
    query = filled(target["expr"], node)
    if target["range"]:
        found = prometheus.get("query_range", query=query, start=time_s - PERIOD_S, end=time_s, step=1)
    else:
        found = prometheus.get("query", query=query, time=time_s)
    return [
        Series(each["metric"], {at: float(value) for at, value in each.get("values") or [each["value"]]})
        for each in found["result"]
    ]


def _defaults(panel):
    return panel.get("fieldConfig", {}).get("defaults", {})


def _instead_of_data(panel):
    text = _defaults(panel).get("noValue")
    assert text, "it would say only 'No data'"
    return text


def _words(panel):
    mappings = _defaults(panel).get("mappings", ())
    return {float(key): shown["text"] for mapping in mappings for key, shown in mapping["options"].items()}


def _by_legend(panel, results):
    named = {}
    for target, found in zip(panel["targets"], results, strict=True):
        for labels, values in found:
            legend = target["legendFormat"]
            assert set(_LABEL_IN_LEGEND.findall(legend)) <= set(labels), "a legend would have a hole"
            for label, text in labels.items():
                legend = legend.replace(f"{{{{{label}}}}}", text)
            assert legend not in named, "two series would have one name"
            assert all(map(math.isfinite, values.values())), f"{legend} has a value that is no number"
            named[legend] = values
    return named


def _only(values):
    [value] = values.values()
    return value


def _stat(panel, results):
    [found] = results
    if not found:
        return _instead_of_data(panel)
    assert len(found) == 1, "the tile would split into several"
    value = _only(found[0].values)
    assert math.isfinite(value)
    words = _words(panel)
    return words[value] if words else value


def _bargauge(panel, results):
    bars = {legend: _only(values) for legend, values in _by_legend(panel, results).items()}
    return bars or _instead_of_data(panel)


def _timeseries(panel, results):
    assert not re.fullmatch(r"[-+.\d\s]*", _instead_of_data(panel)), "gaps would be drawn as that number"
    return _by_legend(panel, results) or _instead_of_data(panel)


def _state_timeline(panel, results):
    bands = _by_legend(panel, results)
    assert bands, "it would complain that the data has no time field"
    words = _words(panel)
    return {legend: {at: words[value] for at, value in values.items()} for legend, values in bands.items()}


def _rows(target, found):
    """A table has a column for every label that any series has."""
    assert target["format"] == "table"
    columns = dict.fromkeys((label for series in found for label in series.labels), "")
    return [columns | series.labels | {"Value": _only(series.values)} for series in found]


def _table(panel, results):
    assert len(results) == 1, "all but one would be hidden behind a menu"
    rows = _rows(panel["targets"][0], results[0])
    assert all(math.isfinite(row["Value"]) and "__name__" not in row for row in rows)
    return rows or _instead_of_data(panel)


def _node_graph(panel, results):
    tables = {"nodes": [], "edges": []}
    for target, found in zip(panel["targets"], results, strict=True):
        rows = _rows(target, found)
        columns = rows[0] if rows else {}
        if "id" in columns or target["refId"] in tables:
            assert "id" in columns, "it would fail for want of an id"
            by_id = {row["id"]: row for row in rows}
            assert len(by_id) == len(rows) and "" not in by_id
            tables["edges" if "source" in columns else "nodes"].append(by_id)
    assert len(tables["nodes"]) <= 1 and len(tables["edges"]) <= 1, "all but the first would be ignored"
    nodes, edges = (next(iter(kept), {}) for kept in tables.values())
    ends = {edge[end] for edge in edges.values() for end in ("source", "target")}
    assert ends <= set(nodes), "it would fail on an edge whose end is no node"
    return Graph(nodes, edges) if nodes else "No data"


_TYPES = {
    "stat": _stat,
    "bargauge": _bargauge,
    "timeseries": _timeseries,
    "state-timeline": _state_timeline,
    "table": _table,
    "nodeGraph": _node_graph,
}
