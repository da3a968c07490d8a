"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

TopologyFile = Annotated[Path, typer.Argument(metavar="TOPOLOGY", help="The hierarchy, as YAML or JSON.")]
DemandFile = Annotated[
    Path,
    typer.Argument(metavar="DEMAND", help="A table of node,object[,count][,size], or a directory of them."),
]
PlanFile = Annotated[Path, typer.Argument(metavar="PLAN", help="A table of node,object.")]
