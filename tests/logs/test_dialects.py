"""Every format gives the same requests, however it was wrapped or saved."""

import json
from typing import get_args

import polars as pl
import pytest

from nearcopy.cli.commands.demand import FormatName
from nearcopy.formats import streams
from nearcopy.logs import LogOptions, convert_logs
from nearcopy.logs.options import FORMATS
from tests.logs.samples import CLF, COMBINED, ISO, REQUESTS, ROWS, SAMPLES, T, lines, record, sample

WRAPPERS = {
    "syslog": lambda line: f"<134>Mar  1 10:00:00 edge-1 web[41]: {line}",
    "syslog 5424": lambda line: f'<134>1 {ISO} edge.test web 41 - [meta id="7"] {line}',
    "cri": lambda line: f"{ISO} stdout F {line}",
    "compose": lambda line: f"web-1  | {line}",
    "docker": lambda line: json.dumps({"log": line + "\n", "stream": "stdout", "time": ISO}),
    "journald": lambda line: json.dumps({"_PID": "41", "MESSAGE": line}),
}


def table(path, **options):
    convert_logs([path], out := path.with_name("out.csv"), LogOptions(node="n", host=False, **options))
    return pl.read_csv(out).rows()


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_gives_its_requests_times_and_clients(tmp_path, name):
    (path := tmp_path / "n.log").write_text("\n".join(sample(name)))
    (ranges := tmp_path / "ranges.csv").write_text("range,node\n10.1.2.3,n\n")
    options = LogOptions(node_by_range=ranges, host=False)
    report = convert_logs([path], out := tmp_path / "trace.csv", options, trace=True)
    assert pl.read_csv(out).rows() == [(T, "n", p, b) for m, p, s, b in REQUESTS if (m, s) == ("GET", 200)]
    assert (report.formats, report.warnings) == ({str(path): SAMPLES[name][0]}, [])
    assert (report.skipped["not GET"], report.skipped["not successful"]) == (1, 1)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "table"])
def test_each_format_behind_a_prefix_or_in_an_envelope(tmp_path, name):
    for wrapper, wrap in WRAPPERS.items():
        (path := tmp_path / "n.log").write_text("\n".join(map(wrap, sample(name))))
        assert table(path) == ROWS, wrapper


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_as_windows_saves_it(tmp_path, name):
    for end, encoding in (("\r\n", "utf-16"), ("\r", "utf-8-sig")):
        (path := tmp_path / "n.log").write_bytes((end * 2).join(sample(name)).encode(encoding))
        assert table(path) == table(path, format=SAMPLES[name][0]) == ROWS


def test_each_format_has_a_sample_and_can_be_asked_for():
    assert {*FORMATS} == {*get_args(FormatName)} == {"auto", *(name for name, *_ in SAMPLES.values())}


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_read_across_blocks(tmp_path, monkeypatch, indent):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 333)
    records = [json.loads(line) | {"note": 'a "}" \\'} for line in sample("google cloud cdn")]
    (path := tmp_path / "n.json").write_text(json.dumps(records, indent=indent))
    assert table(path) == ROWS


def test_a_table_as_a_spreadsheet_saves_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NEARCOPY_ENCODING", "cp1252")
    text = "Export\r\n\r\nURL;STATUS;BYTES\r\n/é;200,0;4.096\r\n/é;200;4 096,00\r\n;;\r\n/b;404;1\r\n"
    (path := tmp_path / "n.csv").write_bytes(text.encode("cp1252"))
    assert table(path) == [("n", "/é", 2, 4096)]


@pytest.mark.parametrize("separator", ",;")
def test_a_w3c_log_as_a_spreadsheet_saves_it(demand, separator):
    log = ["#Fields: c-ip cs(User-Agent) cs-uri-query cs-uri-stem sc-bytes,,,,", '::1,"a, b",,/a,5']
    assert demand([line.replace(",", separator) for line in log])[0] == [("n", "/a", 1, 5)]


def test_september_may_have_four_letters(demand):
    log = [lines(COMBINED.replace("Mar", month))[0] for month in ("Aug", "Sept", "SEP")]
    rows, _ = demand(log, "--trace")
    assert [(row[0] - T) / 86400 for row in rows] == [153, 184, 184]


def test_w3c_columns_follow_the_latest_header(demand):
    log = ["#Fields: cs-uri-stem sc-status sc-bytes", "/a 200 5", "#fields: sc-bytes cs-uri-stem", "7 /b"]
    assert demand(log)[0] == [("n", "/a", 1, 5), ("n", "/b", 1, 7)]


@pytest.mark.parametrize(
    ("name", "targets", "objects"),
    [
        ("combined", [r"/\xC3\xBC", "/%C3%BC", r"/a\x22b", r"/a\"b", r"/c\\d"], ['/a"b', "/c\\d", "/ü"]),
        ("nginx with default escapes", [r"/\xC3\xBC", "/%C3%BC"], ["/ü"]),
        ("haproxy", ["/#C3#BC"], ["/ü"]),
        ("cloudfront", ["/a%2520b", "/c%252Bd", "/c+d", "/5%2525"], ["/5%", "/a b", "/c+d"]),
        ("cloudfront json", ["/a%2520b"], ["/a b"]),
        ("s3", ["/a%2520b"], ["/a b"]),
    ],
)
def test_each_format_s_escapes_are_undone(demand, name, targets, objects):
    rows, _ = demand(sample(name, [("GET", target, 200, 1) for target in targets]))
    assert [row[1] for row in rows] == objects


def test_s3_counts_only_reads_of_objects(demand):
    log = sample("s3")[:2]
    assert demand([log[0], log[1].replace("GET.OBJECT", "GET.OBJECT_TAGGING")])[0] == [
        ("n", "/iso/one.img", 1, 4096)
    ]


def test_an_agent_s_log_gives_exact_names_and_whole_sizes(demand):
    def line(name, status, size, sent):
        keys = ["time", "node", "client", "method", "object", "status", "size", "bytes", "source", "seconds"]
        return json.dumps(
            dict(zip(keys, [ISO, "ams", "::1", "GET", name, status, size, sent, "peer", 0.1], strict=True))
        )

    names = ["a%20b", "GET", "http://x/y?", r"c\x41 HTTP/1.1"]
    rows, report = demand([line(None, 404, None, 9), *(line(name, 206, 900, 10) for name in names)])
    assert (rows, report["warnings"]) == ([("ams", name, 1, 900) for name in sorted(names)], [])


@pytest.mark.parametrize(
    ("setting", "template"),
    [
        (
            '$remote_addr [$time_local] "$request" $status $request_time $upstream_addr $body_bytes_sent',
            f'::1 [{CLF}] "$method $path HTTP/2.0" $status 0.003 10.0.0.1:80, 10.0.0.2:80 $size',
        ),
        (
            "log_format main escape=none '$msec|$status|$bytes_sent|'\n'$request_method|$host$request_uri';",
            f"{T}.000|$status|$size|$method|files.test$path",
        ),
        (
            r"$time_iso8601\t${request_method}\t$scheme://$host$uri$is_args$args\t$status\t$bytes_sent",
            f"{ISO}\t$method\thttps://files.test$path\t$status\t$size",
        ),
        (
            """'{"t":"$time_iso8601","ua":"$http_user_agent","r":"$request","s":$status,"b":$bytes_sent}'""",
            f'{{"t":"{ISO}","ua":"a \\"b\\"","r":"$method $path HTTP/1.1","s":$status,"b":$size}}',
        ),
        (
            r'LogFormat "%v:%p %h %l %u %t \"%r\" %>s %I %O \"%{User-Agent}i\"" sizes',
            f'files.test:80 ::1 - a b [{CLF}] "$method $path HTTP/1.1" $status 77 $size "pull/1"',
        ),
        (
            "%{%d.%m.%Y %T}t.%{msec_frac}t %a %m %U%q %s %B 100%%",
            "01.03.2024 10:00:00.000 ::1 $method $path $status $size 100%",
        ),
    ],
)
def test_the_format_string_of_nginx_or_apache(demand, setting, template):
    assert demand(lines(template), "--log-format", setting)[0] == ROWS
    prefixed = list(map(WRAPPERS["syslog"], lines(template)))
    assert demand(prefixed, "--log-format", setting, "--trace")[0][0] == (T, "n", "/iso/one.img", 4096)


def test_a_broken_json_line_costs_only_itself(demand):
    log = lines(record({"url": "$path", "status": "#status"}))[:1] * 600
    log[400] = '{"url": "/x", oops}'
    rows, report = demand(log)
    assert (rows, report["skipped"]) == ([("n", "/iso/one.img", 599, None)], {"not a log line": 1})
