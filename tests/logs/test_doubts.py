"""Nothing is guessed in silence, and each remedy, once followed, gives the right table."""

import json
import re
import shlex

import pytest

from nearcopy.formats import read_demand, read_plan, read_topology, read_trace, streams
from tests.logs.samples import COMBINED, COMMON, ROWS, SAMPLES, lines, record, sample


def gets(template, *replies):
    return lines(template, [("GET", *reply) for reply in replies])


def the_warning(report):
    (warning,) = report["warnings"]
    return warning


def refusal(cli, tmp_path, log, *arguments):
    (path := tmp_path / "n.log").write_text("\n".join(log))
    outcome = cli("demand", path, *arguments)
    assert outcome.code == 2
    return outcome.err


def test_the_report_gives_each_field_and_assumption(cli, tmp_path):
    (path := tmp_path / "n.log").write_text('{"uri":"/a","ts":5}')
    report, printed = cli("demand", path, "--json").json, cli("demand", path)
    assert report["fields"] == {str(path): {"object": "uri", "time": "ts"}}
    assert set(report["assumed"][str(path)]) == {"method", "status", "size", "cache", "node"}
    assert all(text in printed.out for text in ("object=uri", "every reply is a 200", "is a GET"))
    assert "warning: 1 object has no size" in printed.err


def test_methods_are_never_objects(cli, tmp_path):
    assert "all HTTP methods" in refusal(cli, tmp_path, sample("fastly"), "--field", "object=request")
    assert "not HTTP statuses" in refusal(cli, tmp_path, sample("fastly"), "--field", "status=request")
    assert "object=where" in refusal(cli, tmp_path, ['{"request":"GET","where":"/a"}'])


def test_unknown_keys_are_read_rightly_after_the_advice(cli, tmp_path, demand):
    log = lines(record({"p": "$path", "m": "$method", "rc": "#status", "bytes": "#size"}))
    advice = re.search(r"--field object=\w+", refusal(cli, tmp_path, log))[0]
    rows, report = demand(log, *advice.split())
    assert rows == ROWS
    assert ["'m' for the method" in report["warnings"][0], "'rc'" in report["warnings"][1]] == [True, True]


def test_a_field_whose_values_do_not_fit_its_name_is_reported(demand):
    assert "did not take 'status'" in the_warning(demand(['{"url":"/a","bytes":1,"status":"info"}'])[1])
    assert demand(["path,status", "/a,2.00E+02", "/b,4.04E+02"])[0] == [("n", "/a", 1, None)]


def test_a_duration_is_not_taken_for_the_size(cli, tmp_path):
    assert "--log-format" in refusal(cli, tmp_path, lines(COMMON.replace("$size", "0.003 $size")))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("main", "has no fields"),
        ("$status $bytes_sent", "has no request"),
        ("%U|%s", "no line fits"),
        ('[%{%d/%b/%Y:%H}t:%l %l] "%r"', "no whole time"),
    ],
)
def test_a_wrong_format_string_is_refused(cli, tmp_path, setting, message):
    assert message in refusal(cli, tmp_path, sample("combined"), "--log-format", setting)


def test_a_query_with_a_key_of_its_own_is_part_of_the_name(demand):
    log = [json.dumps({"uri": "/get", "args": args}) for args in ("v=1", "v=2", "", "-")]
    assert [row[1:3] for row in demand(log)[0]] == [("/get", 2), ("/get?v=1", 1), ("/get?v=2", 1)]
    assert demand(['{"request_uri":"/a","args":"rewritten=1"}'])[0][0][1] == "/a"
    assert demand(['{"uri":"/a","request":"GET /a?v=1 HTTP/1.1"}'])[0][0][1] == "/a?v=1"


def test_cut_queries(demand):
    squid = gets(SAMPLES["squid"][1], ("/get?", 200, 5), ("/get?", 200, 9), ("/a", 200, 1))
    rows, report = demand(squid)
    assert (rows, report["skipped"]) == ([("n", "files.test/a", 1, 1)], {"query cut off": 2})
    assert "strip_query_terms" in the_warning(report)
    assert demand(squid, "--query", "drop")[0][1] == ("n", "files.test/get", 2, 9)
    assert "--field query=" in the_warning(demand(['{"uri":"/a","bytes":1}', '{"uri":"/a","bytes":2}'])[1])


@pytest.mark.parametrize("template", [COMBINED.replace("$path", "http://HOST$path"), f"HOST:443 {COMBINED}"])
def test_merged_hosts(demand, template):
    log = [
        gets(template.replace("HOST", h), ("/i", 200, size))[0] for h, size in (("a.test", 5), ("b.test", 9))
    ]
    assert "--host" in the_warning(demand(log)[1])
    rows, report = demand(log, "--host")
    assert (rows, report["warnings"]) == ([("n", "a.test/i", 1, 5), ("n", "b.test/i", 1, 9)], [])
    assert demand(log, "--no-host")[1]["warnings"] == []


def test_a_host_that_is_asked_for_and_missing(demand):
    log = sample("combined")
    assert "--host does nothing for 3" in the_warning(demand(log, "--host")[1])
    log = [f'{line} "files.test"' for line in log]
    assert demand(log, "--host", "--field", "host=-1")[0][0][1] == "files.test/iso/one.img"


@pytest.mark.parametrize(
    ("header", "size", "doubted"),
    [
        ("-", 100, True),
        ("bytes=900-999", 1000, True),
        ("bytes=900-99999", 1000, True),
        ("bytes=900-", 1000, True),
        ("bytes=-100", 100, True),
        ("bytes=0-9,50-59", 100, True),
        ("bytes 900-999/5000", 5000, False),
    ],
)
def test_sizes_from_ranges(demand, header, size, doubted):
    rows, report = demand(gets(SAMPLES["lancache"][1].removesuffix('"-"') + f'"{header}"', ("/a", 206, 100)))
    assert rows == [("n", "/a", 1, size)]
    assert ["only from ranges" in warning for warning in report["warnings"]] == [True] * doubted


def test_cloudfront_s_range_ends(demand):
    header = "#Fields: cs-uri-stem sc-status sc-bytes sc-content-len sc-range-end"
    assert demand([header, "/a\t206\t460\t100\t999", "/b\t200\t460\t100\t-"])[0] == [
        ("n", "/a", 1, 1000),
        ("n", "/b", 1, 100),
    ]


@pytest.mark.parametrize("flags", [[], ["--field", "cache=resp_headers.cache-control"]])
def test_caddy_s_lists_of_headers(demand, flags):
    log = [
        json.dumps({"request": {"uri": uri}, "size": 1, "resp_headers": {"Cache-Control": values}})
        for uri, values in (("/a", ["public"]), ("/b", ["max-age=0", "no-store"]))
    ]
    assert demand(log, *flags)[0] == [("n", "/a", 1, 1)]


@pytest.mark.parametrize("block", [1 << 12, 1 << 20])
def test_a_key_that_turns_up_late_still_counts(demand, monkeypatch, block):
    monkeypatch.setattr(streams, "BLOCK_BYTES", block)
    log = ['{"url":"/a","bytes":1}'] * 1000
    log[777] = '{"url":"/b","bytes":1,"cache_control":"private"}'
    assert demand(log)[0] == [("n", "/a", 999, 1)]


UNSIZED = gets(COMBINED, ("/a", 304, 0), ("/b", 304, 0), ("/a", 200, 50))


@pytest.mark.parametrize("trace", [[], ["--trace"]])
def test_plan_and_replay_take_what_demand_writes(cli, demand, tmp_path, caplog, trace):
    assert "--unknown-size" in the_warning(demand(UNSIZED, *trace)[1])
    (fleet := tmp_path / "t.yaml").write_text("{origin_latency: 9, name: n, capacity: 1kB}")
    assert cli("plan", fleet, tmp_path / "out.csv", "-o", tmp_path / "plan.csv").code == 0
    assert list(read_plan(tmp_path / "plan.csv")) == [("n", "/a")]
    assert cli("replay", fleet, tmp_path / "out.csv").code == 0
    assert caplog.text.count("left out 1 object that has no size, such as '/b'") == 2
    for read in (read_demand, read_trace):
        assert list(read(tmp_path / "out.csv", read_topology(fleet)).objects) == ["/a", "/b"]
        assert list(read(tmp_path / "out.csv", read_topology(fleet), drop_unsized=True).objects) == ["/a"]


def test_objects_with_no_size_get_one_or_are_left_out(demand):
    rows, report = demand(UNSIZED, "--unknown-size", "2kB")
    assert (rows, report["warnings"]) == ([("n", "/a", 2, 50), ("n", "/b", 1, 2000)], [])
    assert [row[3] for row in demand(UNSIZED, "--unknown-size", "70", "--trace")[0]] == [None, 70, 50]
    rows, report = demand(UNSIZED, "--unknown-size", "skip", "--trace")
    assert ([row[2] for row in rows], report["skipped"], report["nodes"]) == (
        ["/a"] * 2,
        {"no size": 1},
        {"n": 2},
    )


def test_a_directory_with_an_error_log_and_a_folder_for_each_node(cli, demand, tmp_path):
    for node in ("ams", "fra"):
        (tmp_path / "logs" / node).mkdir(parents=True)
        (tmp_path / "logs" / node / "access.log").write_text("\n".join(sample("combined")))
    (errors := tmp_path / "logs" / "ams" / "error.log").write_text("2024/03/01 10:00:00 [error] 1#1: no\n")
    left_out, merged = demand(tmp_path / "logs")[1]["warnings"]
    assert f"left out {errors}" in left_out
    rows, _ = demand(tmp_path / "logs", *shlex.split(merged[merged.index("--node-pattern") :]))
    assert rows == [(node, *row[1:]) for node in ("ams", "fra") for row in ROWS]
    assert cli("demand", errors, tmp_path / "logs" / "fra").code == 2


def from_clients(clients):
    return [json.dumps({"url": f"/{index:03}", "bytes": 1, "client": c}) for index, c in enumerate(clients)]


def test_clients_map_to_the_narrowest_range(demand, tmp_path):
    (table := tmp_path / "r.csv").write_text(
        "Node;CIDR\nb;10.1.0.0/16\na;10.0.0.0/8\nc;2001:db8::/32\nd;10.1.0.5-10.1.0.6\n"
    )
    clients = ["10.0.255.255", "10.1.0.0:80", "10.1.0.6, 10.9.9.9", "::ffff:10.1.0.7", "10.2.0.0"]
    clients += ["[2001:db8::1]:80", "2001:db8::80", "11.0.0.0", "somewhere.test", "-"]
    rows, report = demand(from_clients(clients), "--node-by-range", table)
    assert "".join(row[0] for row in sorted(rows, key=lambda row: row[1])) == "abdbacc"
    assert report["skipped"] == {"no node": 3}


@pytest.mark.parametrize(
    ("rows", "message"), [("10.0.0/8,a", ":2: '10.0.0/8' is not"), ("::/0,a\n::/0,b", ":3: the range")]
)
def test_a_faulty_table_of_ranges(cli, tmp_path, rows, message):
    (table := tmp_path / "r.csv").write_text(f"range,node\n{rows}\n")
    assert message in refusal(cli, tmp_path, sample("combined"), "--node-by-range", table)


def test_a_hash_keeps_each_client_at_one_node(demand):
    clients = [f"10.0.0.{index % 150}:{index}" for index in range(300)]
    rows, report = demand(from_clients(clients), "--node-by-hash", "a,b,c")
    nodes = [row[0] for row in sorted(rows, key=lambda row: row[1])]
    assert nodes[:150] == nodes[150:]
    assert all(70 < report["nodes"][node] < 130 for node in "abc")
    assert demand(from_clients(clients), "--node-by-hash", "c, a, b")[0] == rows
