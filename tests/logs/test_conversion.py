import gzip
import json

import pytest

from nearcopy.formats import read_demand, read_trace, streams
from nearcopy.logs import tally

T = 1709287200  # 2024-03-01T10:00:00Z
REQUESTS = [("GET", "/a%20b.iso", 200, 700), ("GET", "/a%20b.iso", 206, 10), ("GET", "/c?v=2", 304, 90)]
REQUESTS += [("POST", "/a", 200, 5), ("GET", "/gone", 404, 5)]
CLOUDFRONT = "#Version: 1.0\n"
CLOUDFRONT += "#Fields: date time sc-bytes cs-method cs-uri-stem sc-status cs-uri-query x-edge-location\n"


def common(method, path, status, size):
    return f'192.0.2.1 - - [01/Mar/2024:11:00:00 +0100] "{method} {path} HTTP/1.1" {status} {size}'


def cloudfront(method, path, status, size):
    stem, _, query = path.partition("?")
    return f"2024-03-01\t10:00:00\t{size}\t{method}\t{stem}\t{status}\t{query or '-'}\tams"


WRITERS = {
    "common": common,
    "combined": lambda *r: common(*r) + ' "-" "Agent [x] \\"y\\" 1.0"',
    "syslog": lambda *r: "Mar  1 10:00:00 edge nginx[12]: " + common(*r).replace("%20", " "),
    "varnish": lambda method, path, *r: common(method, f"http://example.org{path}", *r),
    "squid": lambda m, p, s, b: (
        f"{T}.000     51 192.0.2.1 TCP_MISS/{s} {b} {m} http://example.org{p} - HIER_NONE/- -"
    ),
    "cloudfront": cloudfront,
    "nginx json": lambda m, p, s, b: json.dumps(
        {
            "time_local": "01/Mar/2024:10:00:00 +0000",
            "request": f"{m} {p} HTTP/2.0",
            "status": str(s),
            "bytes": b,
        }
    ),
    "caddy json": lambda m, p, s, b: json.dumps(
        {"ts": float(T), "request": {"method": m, "uri": p, "headers": {"A": ["b"]}}, "status": s, "size": b}
    ),
}


def log(path, dialect="common", requests=REQUESTS, more=""):
    lines = "".join(WRITERS[dialect](*request) + "\n" for request in requests)
    path.parent.mkdir(exist_ok=True)
    path.write_text((CLOUDFRONT if dialect == "cloudfront" else "") + lines + more)
    return path


@pytest.fixture
def rows(cli, tmp_path):
    def run(*arguments):
        assert cli("demand", *arguments, "-o", tmp_path / "out.csv", "--json").json["requests"]
        return list(read_demand(tmp_path / "out.csv"))

    return run


@pytest.mark.parametrize("stray", ["", ' "curl/8"\n{"cut": \n\n'])
@pytest.mark.parametrize("dialect", WRITERS)
def test_every_format_gives_the_same_requests(cli, tmp_path, dialect, stray):
    path, out = log(tmp_path / "ams.access.log", dialect, more=stray), tmp_path / "trace.parquet"
    report = cli("demand", path, "--no-host", "--trace", "-o", out, "--json").json
    assert list(read_demand(out)) == [("ams", "/a b.iso", 2), ("ams", "/c?v=2", 1)]
    assert (read_demand(out).sizes.tolist(), read_trace(out).times.tolist()) == ([700, -1], [T] * 3)
    assert report["skipped"] == {
        "not GET": 1,
        "not successful": 1,
        **({"header": 2} if dialect == "cloudfront" else {}),
        **({"not a log line": 2, "blank": 1} if stray else {}),
    }
    assert report["lines"] == report["requests"] + sum(report["skipped"].values())


def test_the_node_comes_from_a_flag_a_field_or_the_path(rows, tmp_path):
    one = REQUESTS[:1]
    path = log(tmp_path / "edge-7" / "access.log", requests=[], more=common(*one[0]) + ' "a b" "fra"\n')
    assert rows(path, "--node", "007")[0][0] == "007"
    assert rows(path, "--node-field", "-1")[0][0] == "fra"
    assert rows(path, "--node-pattern", r"(edge-\d+)/")[0][0] == "edge-7"
    assert rows(log(tmp_path / "x.log", "cloudfront", one))[0][0] == "ams"
    assert rows(log(tmp_path / "x.log", "caddy json", one), "--node-field", "request.method")[0][0] == "GET"


def test_queries_and_hosts(rows, tmp_path):
    path = log(tmp_path / "n.log", "squid")
    assert [row[1] for row in rows(path)] == ["example.org/a b.iso", "example.org/c?v=2"]
    assert [row[1] for row in rows(path, "--query", "drop", "--no-host")] == ["/a b.iso", "/c"]
    assert [row[1] for row in rows(path, "--query", "skip")] == ["example.org/a b.iso"]


def test_named_json_keys_and_uncacheable_replies(rows, tmp_path):
    (path := tmp_path / "n.jsonl").write_text('{"key":"a","cc":"max-age=5"}\n{"key":"b","cc":"no-store"}\n')
    assert rows(path, "--field", "object=key", "--field", "cache=cc") == [("n", "a", 1)]


def test_many_files_add_up_across_blocks_and_each_counts_once(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 300)
    monkeypatch.setattr(tally, "_COMPACT_ROWS", 2)
    first = log(tmp_path / "logs" / "ams.log", requests=REQUESTS * 4)
    (tmp_path / "logs" / "ams.log.1.gz").write_bytes(gzip.compress(first.read_text().encode("utf-16")))
    (tmp_path / "logs" / "idle.log").touch()
    assert rows(tmp_path / "logs", first) == [("ams", "/a b.iso", 16), ("ams", "/c?v=2", 8)]


def test_junk_costs_only_its_own_line(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 1 << 19)
    good = common("GET", "/a", 200, "-").encode()
    lines = [
        b"\0" * (3 << 20),
        good + b' "\xff"',
        good.replace(b"/a", b"/\xff"),
        good.replace(b"Mar", b"Xyz"),
    ]
    lines += [good.replace(b"/a", b"/" + b"a" * 5000), good]
    (path := tmp_path / "n.log").write_bytes(b"\r\n".join(lines))
    report = cli("demand", path, "--json").json
    assert report["requests"] == 2
    assert report["skipped"] == {
        "not a log line": 1,
        "name not UTF-8": 1,
        "unreadable time": 1,
        "name too long": 1,
    }


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", [], "they are empty"),
        ("hello\n", [], "n.log: no line is in a known log format"),
        (common("GET", "/a", 500, 1), [], "not successful: 1"),
        (common("GET", "/a", 200, 1), ["--format", "squid"], "not a log line: 1"),
        (common("GET", "/a", 200, 1), ["--node-field", "host"], "position"),
        (common("GET", "/a", 200, 1), ["--node-pattern", "("], "not a regular expression"),
        (common("GET", "/a", 200, 1), ["--node-pattern", "zzz"], "finds nothing"),
        (cloudfront("GET", "/a", 200, 1), [], "#Fields"),
        ('{"key":"a"}', [], "--field object=KEY"),
        ('{"url":"a"}', [], "has no time"),
        ('{"url":"a"}', ["--field", "colour=x"], "'colour' is unknown"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(cli, tmp_path, text, arguments, message):
    (path := tmp_path / "n.log").write_text(text)
    outcome = cli("demand", path, *arguments, "--trace", "-o", tmp_path / "out.csv")
    assert (outcome.code, list(tmp_path.iterdir())) == (2, [path])
    assert message in outcome.err


def test_a_block_that_starts_like_compressed_data_is_still_text(cli, tmp_path):
    (path := tmp_path / "n.log").write_text('x^ stray\n{"url":"/a"}\n')
    assert cli("demand", path, "--json").json["skipped"] == {"not a log line": 1}


def test_a_log_is_never_overwritten(cli, tmp_path):
    text = (path := log(tmp_path / "n.log")).read_text()
    assert (cli("demand", path, "-o", path).code, path.read_text()) == (2, text)
