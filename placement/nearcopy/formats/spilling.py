"""Batches of rows that wait on disk, so that memory does not grow with a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl


class SpilledBatches:
    def __init__(self, folder: Path) -> None:
        self._folder, self._parts = folder, list[Path]()

    def add(self, batch: pl.DataFrame) -> None:
        self._parts.append(self._folder / str(len(self._parts)))
        batch.write_parquet(self._parts[-1], compression="lz4")

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return (pl.read_parquet(part, glob=False) for part in self._parts)

    def as_one_file(self) -> Path:
        """Stream all into one Parquet file, which lasts as long as they do."""
        whole = self._folder / "whole"
        pl.scan_parquet(self._parts, glob=False, hive_partitioning=False).sink_parquet(whole)
        return whole


@contextmanager
def spilling() -> Iterator[SpilledBatches]:
    with TemporaryDirectory(prefix="nearcopy-") as folder:
        yield SpilledBatches(Path(folder))
