import pytest


@pytest.fixture
def files(tmp_path):
    tables = {
        "sites.csv": "site,capacity\neu,10\n007,20\n",
        "latency.csv": "from,eu,007,unused\nams,5,20,1\nlon,9,90,1\n",
        "requests.csv": "request,source,size\n01,ams,6\n02,lon,8\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    return [tmp_path / name for name in tables]


@pytest.mark.parametrize(
    ("policy", "cost", "rows"),
    [("nearest", 426, "01,eu,6 02,eu,4 02,007,4"), ("offline", 162, "01,eu,2 01,007,4 02,eu,8")],
)
def test_an_allocation_is_written(cli, files, tmp_path, policy, cost, rows):
    report = cli("volumes", *files, "--policy", policy, "-o", tmp_path / "out.csv", "--json").json
    assert (report["cost"], report["optimum"], report["site_prices"]) == (cost, 162, {"eu": 15, "007": 0})
    assert (tmp_path / "out.csv").read_text().split() == ["request,site,size", *rows.split()]
    assert "× the optimum" in cli("volumes", *files, "--method", "lp").out


@pytest.mark.parametrize(
    ("table", "row", "cause"),
    [
        (0, "eu,1", "sites.csv:4: the site 'eu' appears twice"),
        (0, "mars,1", "sites.csv:4: the latency matrix has no site 'mars'"),
        (2, "03,mars,1", "requests.csv:4: the latency matrix has no source 'mars'"),
        (2, "02,ams,1", "requests.csv:4: the request '02' appears twice"),
        (2, "03,ams,-1", "requests.csv:4"),
        (
            2,
            "03,ams,16.5",
            "requests.csv:4: the request '03' needs 16.5, and all sites together have 16 free",
        ),
    ],
)
def test_bad_input_names_its_line_and_writes_nothing(cli, files, tmp_path, table, row, cause):
    files[table].write_text(f"{files[table].read_text()}{row}\n")
    outcome = cli("volumes", *files, "-o", tmp_path / "out.csv")
    assert outcome.code == 2 and cause in outcome.err and not (tmp_path / "out.csv").exists()
