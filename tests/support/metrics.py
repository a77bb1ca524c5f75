"""A node's status in which every figure differs from the others."""

from emulator.model.records import AppMetric, LinkStatus, NodeStatus

STATUS = NodeStatus(
    name="Zoë",
    pid=1,
    state="running",
    ticks=5000,
    time_s=4e-5,
    frequency_hz=125_000_071.5,
    correction_ppm=-4.0,
    stalls=3,
    lag_s=0.25,
    rejected=7,
    links=(
        LinkStatus("west", True, 30, 64, -999_926, overruns=2, retransmits=11),
        LinkStatus("east", False, None, 128, 64, overruns=0, retransmits=0),
    ),
    faults={"cut": 1},
    app_metrics=(
        AppMetric("orders", "counter", "Orders\nmatched.", 12),
        AppMetric("depth", "gauge", "", -1.5),
    ),
)
