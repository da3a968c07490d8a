"""What ``kubectl get nodes -o json`` prints, as a table of nodes."""

from collections.abc import Sequence

import polars as pl

from nearcopy.errors import InputError, quoted

# Where a level's label is looked for, best first. After these, any label that ends in `/LEVEL` will do.
_PREFIXES = ("topology.kubernetes.io/", "failure-domain.beta.kubernetes.io/", "")

Labels = dict[str, str]


def node_labels(document: object) -> list[tuple[str, Labels]] | None:
    """Each node's name and labels; None if the document is not Kubernetes'."""
    if not isinstance(document, dict) or not ("items" in document or document.get("kind") == "Node"):
        return None
    items, nodes = document.get("items", [document]), []
    if not isinstance(items, list) or not items:
        raise InputError("the list has no nodes", "save the output of `kubectl get nodes -o json`")
    for number, item in enumerate(items, 1):
        match item:
            case {"metadata": {"name": str(name)} as metadata} if item.get("kind", "Node") == "Node":
                labels = metadata["labels"] if isinstance(metadata.get("labels"), dict) else {}
                nodes.append((name, {k.casefold(): v for k, v in labels.items() if isinstance(v, str)}))
            case _:
                raise InputError(
                    f"item {number} is not a node", "save the output of `kubectl get nodes -o json`"
                )
    return nodes


def labels_as_table(nodes: list[tuple[str, Labels]], levels: Sequence[str]) -> pl.DataFrame:
    """The columns ``node`` and ``levels``. A node without a level's label has null there."""
    known = sorted({key for _, labels in nodes for key in labels})
    columns: dict[str, list[str | None]] = {"node": [name for name, _ in nodes]}
    for level in levels:
        keys = [prefix + level for prefix in _PREFIXES if prefix + level in known]
        if not (keys := keys or [key for key in known if key.endswith(f"/{level}")]):
            raise InputError(
                f"no node has a label for the level {quoted(level)}",
                f"use one of their labels: {', '.join(map(quoted, known[:20])) or 'they have none'}",
            )
        columns[level] = [next(filter(None, map(labels.get, keys)), None) for _, labels in nodes]
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
