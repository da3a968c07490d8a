import polars as pl
import pytest


@pytest.fixture
def demand(cli, tmp_path):
    """Convert some lines, or a path. Gives the table's rows and the report."""

    def run(log, *arguments):
        if isinstance(log, list):
            (tmp_path / "n.log").write_text("".join(line + "\n" for line in log))
            log = tmp_path / "n.log"
        report = cli("demand", log, *arguments, "-o", tmp_path / "out.csv", "--json").json
        assert report["lines"] == report["requests"] + sum(report["skipped"].values())
        return pl.read_csv(tmp_path / "out.csv").rows(), report

    return run
