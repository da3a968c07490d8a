import openpyxl
import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nearcopy import InputError
from nearcopy.formats import (
    interning,
    list_shards,
    read_demand,
    read_plan,
    read_trace,
    write_demand,
    write_plan,
)
from nearcopy.model import Demand, Group, Node, Plan, Topology

FLEET = Topology(Group("eu", 10, (Node("ams", 2), Node("fra", 2))), 100)
FORMATS = ["csv", "tsv", "jsonl", "parquet", "csv.gz"]
names = st.text(min_size=1, max_size=6) | st.text(' \t"\\,\r\n#\ufeff\0{', min_size=1, max_size=3)


def saved(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.mark.parametrize("suffix", FORMATS)
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(names, names), max_size=6))
@example([])
@example([("007", "null"), ("node", "object"), ("NA", " "), ("\ufeff", "=1+1")])
def test_a_plan_round_trips_any_name(tmp_path_factory, suffix, rows):
    path = tmp_path_factory.getbasetemp() / f"plan.{suffix}"
    write_plan(path, plan := Plan.from_rows(rows))
    assert read_plan(path) == plan
    if suffix == "csv":
        assert pl.read_csv(path, infer_schema=False).rows() == list(plan)


@pytest.mark.parametrize("suffix", FORMATS)
def test_demand_round_trips(tmp_path, suffix):
    demand = Demand.from_rows([("ams", "a", 1.234), ("fra", "b", 1e-7), ("fra", "c", 0)], {"a": 2**53 - 1})
    write_demand(tmp_path / f"d.{suffix}", demand)
    assert read_demand(tmp_path / f"d.{suffix}") == demand


def test_names_whose_hashes_collide_stay_apart(monkeypatch):
    monkeypatch.setattr(interning, "_BATCH_ROWS", 50)
    monkeypatch.setattr(interning, "_hashes", lambda column, seed: column.hash(seed).to_numpy() % 5)
    rows = ["run"] * 60 + [f"a long name, number {i * i % 41}" for i in range(200)]
    column = interning.NameColumn()
    for start in range(0, len(rows), 30):
        column.add(pl.Series(rows[start : start + 30]))
    names, ids = column.finish()
    assert (names, [names[i] for i in ids]) == (sorted(set(rows)), rows)


def test_rows_add_up_and_the_largest_size_wins(tmp_path):
    demand = read_demand(saved(tmp_path / "d.csv", "node,object,size\nams,a,5\nams,a,\nfra,a,9\nams,b,\n"))
    assert list(demand) == [("ams", "a", 2), ("ams", "b", 1), ("fra", "a", 1)]
    assert demand.sizes.tolist() == [9, -1]


@pytest.mark.parametrize("read", [read_demand, read_plan, read_trace])
def test_an_unknown_node_is_refused_by_line(tmp_path, read):
    with pytest.raises(InputError, match=r"d\.csv:4: 'FRA' is not a node.*did you mean 'fra'"):
        read(saved(tmp_path / "d.csv", "node,object\nams,a\n\nFRA,a\neu,a\n"), FLEET)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: cannot read the file"):
        read_demand(tmp_path / "gone.csv")


def test_a_directory_is_the_sum_of_its_shards(tmp_path):
    shards = [
        saved(tmp_path / "a.csv", "node,object,count\nams,x,2\n"),
        saved(tmp_path / "empty.csv", "node,object\n"),
        saved(tmp_path / "node=fra%2F1/day=1/part.jsonl", '{"object":"x","size":4}\n'),
        saved(tmp_path / "z.tsv", "object\tnode\nx\tams\n"),
    ]
    for clutter in ("_SUCCESS", ".a.csv.crc", "_temporary/b.csv", "README.md"):
        saved(tmp_path / clutter, "not a table")
    assert list_shards(tmp_path) == shards
    expected = Demand.from_rows([("ams", "x", 3), ("fra/1", "x", 1)], {"x": 4})
    assert read_demand(tmp_path) == expected
    assert Demand.sum([read_demand(shard, allow_empty=True) for shard in shards]) == expected
    with pytest.raises(InputError, match=r"part\.jsonl:1: 'fra/1' is not a node"):
        read_demand(tmp_path, FLEET)


def test_a_directory_with_no_tables_or_a_loop_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no tables"):
        read_demand(tmp_path)
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.raises(InputError, match="leads back"):
        read_demand(tmp_path)


def test_a_trace_is_put_in_order_and_its_counts_spelled_out(tmp_path):
    trace = read_trace(saved(tmp_path / "t.csv", "time,node,object,count\n9,n,c,1\n5,n,b,2\n5,n,a,1\n"))
    assert [trace.objects[i] for i in trace.object_ids] == ["b", "b", "a", "c"]
    assert trace.times.tolist() == [5, 5, 5, 9]


def test_an_endless_trace_is_refused(tmp_path):
    with pytest.raises(InputError, match="the limit is 50,000,000"):
        read_trace(saved(tmp_path / "t.csv", "node,object,count\nn,a,1e15\n"))


AWKWARD = ["=1+1", "+44", "@home", "007", "{=A1}", "http://example/x", "<r><t>x</t></r>", "<r>", "1e3"]


def test_a_workbook_keeps_names_as_text_and_counts_as_numbers(tmp_path):
    write_demand(tmp_path / "d.xlsx", Demand.from_rows([("ams", name, 2) for name in AWKWARD], {"007": 5}))
    header, *rows = openpyxl.load_workbook(tmp_path / "d.xlsx").active.iter_rows()
    assert [cell.value for cell in header] == ["node", "object", "count", "size"]
    assert [[cell.value for cell in row] for row in rows] == [
        ["ams", name, 2, 5 if name == "007" else None] for name in sorted(AWKWARD)
    ]
    assert {row[1].data_type for row in rows} == {"s"}


def test_a_table_too_long_for_a_sheet_is_refused_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("nearcopy.formats.workbooks.MAX_SHEET_ROWS", 1)
    with pytest.raises(InputError, match="a sheet holds"):
        write_plan(tmp_path / "plan.xlsx", Plan.from_rows([("ams", "a"), ("ams", "b")]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "warnings"), [("=1+1", 1), (" @x", 1), ("-2+3", 1), ("a=b", 0)])
def test_a_csv_with_a_name_like_a_formula_comes_with_one_warning(tmp_path, caplog, name, warnings):
    write_plan(tmp_path / "plan.csv", Plan.from_rows([("ams", name), ("fra", name)]))
    assert sum(".xlsx" in message for message in caplog.messages) == warnings
