"""Arguments that several commands take."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

TopologyFile = Annotated[Path, typer.Argument(metavar="TOPOLOGY", help="The hierarchy, as YAML or JSON.")]
DemandFile = Annotated[
    Path,
    typer.Argument(metavar="DEMAND", help="A table of node,object[,count][,size], or a directory of them."),
]
PlanFile = Annotated[Path, typer.Argument(metavar="PLAN", help="A table of node,object.")]


class ObjectiveName(StrEnum):
    requests = "requests"
    bytes = "bytes"


ObjectiveOption = Annotated[
    ObjectiveName, typer.Option(help="The cost is count × latency, or for bytes count × size × latency.")
]
MaxEgress = Annotated[
    float | None,
    typer.Option(metavar="X", help="No node sends its peers more than X times the mean.", min=1),
]
