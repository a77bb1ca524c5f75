"""Options that the commands for containers share."""

from pathlib import Path
from typing import Annotated

import typer

NameArgument = Annotated[
    str | None, typer.Argument(metavar="[NAME]", help="A cluster, or its configuration.", show_default=False)
]
NameOption = Annotated[
    str | None,
    typer.Option("--name", metavar="NAME", help="The cluster's name. Default: the configuration's."),
]
WithoutOption = Annotated[
    list[str] | None,
    typer.Option("--without", metavar="grafana|prometheus", help="Leave this out. Grafana needs Prometheus."),
]
LocalImagesOption = Annotated[
    bool, typer.Option("--local-images", help="Use the images of `make images`, which has no Grafana.")
]
IncludeOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--include",
        metavar="PATH",
        help="A data file or folder beside your code, for the nodes. May be repeated.",
    ),
]
