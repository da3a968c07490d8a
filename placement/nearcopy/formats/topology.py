"""Topology files."""

from pathlib import Path

import yaml

from nearcopy.errors import InputError, located
from nearcopy.files import FilePath, replacing
from nearcopy.model import Topology
from nearcopy.model.document import topology_from_dict, topology_to_dict


def read_topology(path: FilePath) -> Topology:
    try:
        # The base loader leaves every scalar as text, so that the names `no` and `007` survive.
        document = yaml.load(Path(path).read_bytes(), yaml.BaseLoader)
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"cannot read the topology ({error})", path=path) from error
    with located(path):
        return topology_from_dict(document)


def write_topology(path: FilePath, topology: Topology) -> None:
    with replacing(path) as file:
        yaml.safe_dump(topology_to_dict(topology), file, encoding="utf-8", sort_keys=False)
