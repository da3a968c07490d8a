import bz2
import csv
import gzip
import io
import lzma
import os
import threading
from datetime import UTC, datetime

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcopy import InputError
from nearcopy.formats import streams, tables
from nearcopy.formats.tables import Column, read_table, table_writer, write_table

COLUMNS = (Column("node"), Column("object"), Column("count", "number"))
CLEAN = "node,object,count\nams,café,1200\nfra,007,2.5\n"
ROWS = [("ams", "café", 1200), ("fra", "007", 2.5)]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns).frame.rows()

    return read


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{m.__name__: m.compress(CLEAN.encode()) for m in (gzip, bz2, lzma, streams.zstd)},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": "node;object;count\nams;café;1200\nfra;007;2,5\n",
    "thousands points": "node;object;count\nams;café;1.200\nfra;007;2,5\n",
    "thousands spaces": "node;object;count\nams;café;1\u00a0200\nfra;007;2,5\n",
    "thousands commas": 'node,object,count\nams,café,"1,200"\nfra,007,2.5\n',
    "header": "Count ,note,OBJECT,Node,\n1.2e3,x,café,ams,\n2.5,,007,fra,\n",
    "title": 'sep=,\nDemand, by node\n"Made on",Monday\n\n' + CLEAN,
    "blank rows": CLEAN.replace("1200\n", "1200\n\n  \n,,\n") + ",,\n\n",
    "rows of separators": CLEAN + ",,\n",
    "quotes": '"node","object","count"\n"ams","café","1200"\n"fra","007","2.5"\n',
    "padded quotes": 'node, object, count\nams, "café" , 1200\nfra, "007", 2.5\n',
    "json": '{"node":"ams","object":"café","count":1200}\n{"node":"fra","object":"007","count":2.5}\n',
    "untidy json": '{"Node":"ams","object":"café","count":"1200","x":[]}\n\n'
    '{"count":2.5,"node":"fra","OBJECT":"007"}',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_rows(read, spelling):
    assert read(SPELLINGS[spelling]) == ROWS


FAULTS = [
    ("", None, "the file is empty"),
    (" \n\n", None, "the file is empty"),
    ("node,object,count\n", None, "no rows"),
    ("Title\nnode,count\na,1\n", 2, "no column `object`"),
    ("node,object,count,Node\n", 1, "appears twice"),
    (CLEAN + "\nams,a,-1\n", 5, "`count` is '-1'"),
    (CLEAN + 'ams,"two\nlines",1\nams,a,NaN\n', 6, "`count` is 'NaN'"),
    (CLEAN + "ams,a,1e999\n", 4, "finite"),
    (CLEAN + "ams,a,x\nams,,1\n", 4, "`count` is 'x'"),
    (CLEAN + "ams,,1\n", 4, "`object` is empty"),
    (CLEAN + "ams,a\n", 4, "`count` is empty"),
    ("node,object,count\na,b\na,b,1,5\n", 3, "4 cells"),
    ("node,object,count\na,b,1\n\na,b,x\n", 4, "`count` is 'x'"),
    (CLEAN + "ams,a,1,5\n", 4, "4 cells"),
    (CLEAN + 'ams,"a,1\nams,b,1\n', 4, "never closes"),
    (CLEAN + 'ams,a,"1,5"\n', 4, "`count` is '1,5'"),
    (CLEAN + "Total,all,1202.5\n", 4, "total of the others"),
    (CLEAN + f"ams,{'x' * 5000},1\n", 4, "4,096 characters"),
    (CLEAN + "x" * (3 << 20), 4, "too long"),
    ("node;object;count\na;b;1.200\n", 2, "decimal or for thousands"),
    ("node\tobject\tcount\na\tb\t1,200\n", 2, "decimal or for thousands"),
    (CLEAN.encode("cp1252"), 2, "NEARCOPY_ENCODING"),
    (CLEAN.encode("utf-16")[:-1], None, "cut short"),
    (gzip.compress(CLEAN.encode())[:-9], None, "cut short"),
    (streams.zstd.compress(CLEAN.encode())[:-4], None, "cut short"),
    (b"PAR1 and no more", None, "Parquet file is damaged"),
    (b"PK\x03\x04", None, "workbook"),
    (SPELLINGS["json"] + '{"node":\n', 3, "not valid JSON"),
    (SPELLINGS["json"] + '{"node":"a","object":["b"],"count":1}\n', 3, "text or a number"),
    (SPELLINGS["json"] + '{"node":"a","object":"\\ud800","count":1}\n', 3, "text or a number"),
    (SPELLINGS["json"] + '{"node":"a","object":"b","count":true}\n', 3, "`count` is"),
    (SPELLINGS["json"] + '{"node":"a","object":"b"}\n', 3, "`count` is empty"),
    ('[{"node":"a"}]', 1, "not a JSON object"),
]


@pytest.mark.parametrize(("content", "line", "cause"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named_with_its_file_and_line(read, content, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(content)
    assert (caught.value.path.name, caught.value.line) == ("table.csv", line)


def test_a_named_code_page_applies_only_to_files_that_are_not_utf8(read, monkeypatch):
    monkeypatch.setenv("NEARCOPY_ENCODING", "cp1252")
    assert read(CLEAN.encode("cp1252")) == read(CLEAN) == ROWS
    monkeypatch.setenv("NEARCOPY_ENCODING", "nonsense")
    with pytest.raises(InputError, match="name an encoding"):
        read(CLEAN.encode("cp1252"))


def test_a_plural_is_not_taken_for_an_extra_column(read):
    with pytest.raises(InputError, match="call it `count`"):
        read("node,counts\na,5\n", [Column("node"), Column("count", "number", required=False)])


def test_a_quote_inside_a_bare_cell_is_text(read):
    rows = read('node,object,count\na,5" disk,1\na,"Heroes"_(album),2\n')
    assert [row[1] for row in rows] == ['5" disk', '"Heroes"_(album)']


def test_json_numbers_keep_their_spelling_as_names(read):
    assert read('{"node":7,"object":1.10,"count":1}\n') == [("7", "1.10", 1)]


@pytest.mark.parametrize(
    "time",
    [
        *("1709287200", "1709287200.0", "1709287200000", "1709287200000000", "1709287200000000000"),
        *("2024-03-01T10:00:00Z", "2024-03-01 10:00:00", "2024-03-01T10:00", "2024-03-01 10:00:00.000 UTC"),
        *("2024-03-01T15:30:00+05:30", "2024-03-01 05:00:00 -0500", "2024-03-01 11:00:00+01"),
    ],
)
def test_times(read, time):
    assert read(f"time\n{time}\n2024-03-01\n", [Column("time", "time")]) == [(1709287200,), (1709251200,)]


@pytest.mark.parametrize("time", ["01/02/2024", "01-02-24T10:00:00Z", "2024-13-01", "nan"])
def test_a_time_that_is_not_iso_is_refused(read, time):
    with pytest.raises(InputError, match="ISO 8601"):
        read(f"time\n{time}\n", [Column("time", "time")])


def test_parquet_types_and_rows(tmp_path):
    path = tmp_path / "[a]*.parquet"
    write_table(path, {"Node": [7, 8], "time": [datetime(2024, 3, 1, 10, tzinfo=UTC)] * 2, "count": [1, -1]})
    assert read_table(path, [Column("node"), Column("time", "time")]).frame.row(0) == ("7", 1709287200)
    with pytest.raises(InputError, match="row 2: `count` is -1"):
        read_table(path, [Column("count", "whole")])


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[gzip.compress(CLEAN.encode())], daemon=True).start()
    assert read_table(pipe, COLUMNS).frame.rows() == ROWS


def test_too_many_rows_are_refused(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 1)
    with pytest.raises(InputError, match="too many rows"):
        read(CLEAN)


@pytest.mark.parametrize("name", ["t.csv", "t.TSV.gz", "t.jsonl.zst", "t.csv.bz2", "t.csv.xz", "t.parquet"])
def test_batches_are_written_as_one_table_or_not_at_all(tmp_path, name):
    frame = pl.DataFrame(ROWS, ["node", "object", "count"], orient="row")
    with table_writer(tmp_path / name) as write:
        write(frame)
        write(frame)
    with pytest.raises(KeyboardInterrupt), table_writer(tmp_path / name) as write:
        write(frame)
        raise KeyboardInterrupt
    assert read_table(tmp_path / name, COLUMNS).frame.rows() == ROWS * 2
    assert [path.name for path in tmp_path.iterdir()] == [name]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(*[st.text('ab,;"\n\r é', min_size=1, max_size=5)] * 2), min_size=1, max_size=12),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(20, 60),
)
def test_rows_and_lines_agree_with_the_csv_module_wherever_blocks_end(
    tmp_path_factory, rows, separator, end, block
):
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=csv.QUOTE_ALL).writerows(
        [("node", "object"), *rows]
    )
    reader = csv.reader(io.StringIO(text.getvalue(), newline=""), delimiter=separator)
    lines = [reader.line_num + 1 for _ in reader][:-1]
    path = tmp_path_factory.getbasetemp() / "blocks.csv"
    path.write_bytes(text.getvalue().encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "BLOCK_BYTES", block)
        table = read_table(path, COLUMNS[:2])
    assert (table.frame.rows(), table.lines.tolist()) == (rows, lines)
