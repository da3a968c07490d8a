"""Requests added up, and what the sums show to be doubtful."""

import polars as pl

from nearcopy.errors import quoted

_COMPACT_ROWS = 1 << 20
# How each column of two rows for the same object merges.
_MERGES = {
    "count": pl.sum("count"),
    "size": pl.max("size"),
    "parts": pl.sum("parts"),  # the requests that read only a part, and the bytes of those
    "part_bytes": pl.sum("part_bytes"),
    "whole": pl.col("whole").any(),
    "least_bare": pl.min("least_bare"),  # the sizes of whole replies whose query may be lost
    "most_bare": pl.max("most_bare"),
    "least_host": pl.min("least_host"),  # hashes, which differ if the hosts do
    "most_host": pl.max("most_host"),
}


class RequestSums:
    """Requests per node and object. Names are interned, or each would keep its whole block alive."""

    def __init__(self, weighs_bytes: bool = False) -> None:
        self._weighs_bytes = weighs_bytes
        self._names = [
            pl.col(name).cast(pl.Categorical(pl.Categories.random())) for name in ("node", "object")
        ]
        self._parts: list[pl.DataFrame] = []

    def add(self, requests: pl.DataFrame) -> None:
        more = {}
        if self._weighs_bytes:
            more["parts"] = pl.col("bytes_read").is_not_null().cast(pl.Int64)
            more["part_bytes"] = pl.col("bytes_read").cast(pl.Float64).fill_null(0)
        if "bare" in requests:
            more["least_bare"] = more["most_bare"] = pl.when("bare", "whole").then("size")
        if "host" in requests:
            host = pl.col("host")
            more["least_host"] = more["most_host"] = pl.when(host != "").then(host.str.to_lowercase().hash())
        self._parts.append(requests.select(*self._names, "size", "whole", count=pl.lit(1, pl.Int64), **more))
        if sum(map(len, self._parts)) > 2 * len(self._parts[0]) + _COMPACT_ROWS:
            self._compact()

    def table(self) -> pl.DataFrame:
        rows = self._compact().select(pl.col("^(node|object|count|size|parts|part_bytes)$"))
        return rows.cast({"node": pl.String, "object": pl.String}).sort("node", "object")

    def objects(self) -> pl.DataFrame:
        """One row for each object."""
        return _merged(self._compact(), "object").cast({"object": pl.String})

    def _compact(self) -> pl.DataFrame:
        self._parts = [_merged(pl.concat(self._parts, how="diagonal"), "node", "object")]
        return self._parts[0]


def in_downloads(table: pl.DataFrame) -> pl.DataFrame:
    """A table in which a request counts by the part of its object that it read."""
    size, parts = pl.max("size").over("object"), pl.col("parts")
    downloads = pl.when(size > 0).then((pl.col("part_bytes") / size).clip(upper_bound=parts)).otherwise(parts)
    return table.select("node", "object", count=pl.col("count") - parts + downloads, size="size")


def _merged(rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
    return rows.group_by(keys).agg(merge for name, merge in _MERGES.items() if name in rows)


def doubts(objects: pl.DataFrame) -> list[str]:
    """A warning, with its remedy, for each way in which some of ``RequestSums.objects`` may be wrong."""
    kinds = [
        (
            pl.col("size").is_null(),
            "no size in any line, as when every reply is a 304",
            "where capacities count bytes, such objects are left out of plans; "
            "give them a size with --unknown-size SIZE, or drop them with --unknown-size skip",
        ),
        (
            pl.col("size").is_not_null() & ~pl.col("whole"),
            "a size known only from ranges, which may be too small",
            "log the Content-Range header, and name it with --log-format or --field range=KEY",
        ),
    ]
    if "most_host" in objects:
        kinds.append(
            (
                pl.col("least_host") != pl.col("most_host"),
                "a path that several hosts share, whose requests and sizes were merged",
                "keep the hosts apart with --host, or confirm the merge with --no-host",
            )
        )
    if "most_bare" in objects:
        kinds.append(
            (
                pl.col("least_bare") != pl.col("most_bare"),
                "several sizes, and may stand for several objects whose queries the log cut off",
                "log the query and name it with --field query=KEY, or confirm the merge with --query drop",
            )
        )
    warnings = []
    for test, what, remedy in kinds:
        if len(names := objects.filter(test)["object"]):
            subject = "1 object has" if len(names) == 1 else f"{len(names):,} objects have"
            warnings.append(f"{subject} {what} ({quoted(names.min())}{', …' * (len(names) > 1)}); {remedy}")
    return warnings
