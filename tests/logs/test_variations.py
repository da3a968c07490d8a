"""What real configurations, shippers and crashes do to the formats of `samples`."""

import json
import random

import pytest

from nearcopy.formats import streams
from nearcopy.formats.json_documents import records_on_lines
from tests.logs.samples import CLF, COMBINED, COMMON, ENVOY_END, ISO, REQUEST, ROWS, lines

REPLY = '"status":$status,"bytes":$size'
RECORD = f'{{"request":{REQUEST},{REPLY}}}'
VARIATIONS = {
    "a rewritten uri": f'{{"uri":"/index.php","request":{REQUEST},{REPLY}}}',
    "a method in the request line alone": f'{{"path":"$path","request":{REQUEST},{REPLY}}}',
    "a shipper's own path": f'{{"path":"/srv/access.log","verb":"$method","request":"$path",{REPLY}}}',
    "variables with no value": f'{{"upstream":-,"request":{REQUEST},"wait": ,{REPLY}}}',
    "a comma after each record": RECORD + ",",
    "a status with its phrase": RECORD.replace("$status", '"$status Some Words"'),
    "akamai": f'{{"reqMethod":"$method","reqPath":"$key",{REPLY}}}',
    "a nested envelope": json.dumps({"_source": {"message": COMBINED}}),
    "a quoted field before the request": COMBINED.replace("] ", '] "files.test" '),
    "nexus with no user agent": COMMON.replace("$size", "- $size 3"),
    "envoy with details": f"[{ISO}] {REQUEST} $status - via_upstream {ENVOY_END}",
    "envoy with empty details": f"[{ISO}] {REQUEST} $status - - {ENVOY_END}",
}
FORMAT_STRINGS = {
    "combined": COMBINED,
    "log_format a '$request ' # it's first\n  '#$status $bytes_sent';": "$method $path HTTP/2 #$status $size",
    "log_format a $request_method|$uri|$status|$bytes_sent;": "$method|$path|$status|$size",
    '"$request" $upstream_status $status $bytes_sent': f"{REQUEST} 502, 200 : 200 $status $size",
    '%{%s}t "%r" %s %>s %b': f"1709287200 {REQUEST} 302 $status $size",
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_a_variation_gives_the_same_table(demand, name):
    rows, report = demand(lines(VARIATIONS[name]))
    assert (rows, report["warnings"]) == (ROWS, [])


@pytest.mark.parametrize("setting", FORMAT_STRINGS)
def test_format_strings_as_configurations_have_them(demand, setting):
    assert demand(lines(FORMAT_STRINGS[setting]), "--log-format", setting)[0] == ROWS


@pytest.mark.parametrize(
    ("template", "doubt", "remedy"),
    [
        (RECORD.replace("bytes", "payload_size"), "'payload_size'", ["--field", "size=payload_size"]),
        (RECORD.replace('"status"', '"up":200,"st"'), "'up' or 'st'", ["--field", "status=st"]),
        (COMMON.replace("$size", "312 $size"), "second", ["--log-format", '%t "%r" %s %I %O']),
    ],
)
def test_a_field_in_doubt_gets_a_warning_whose_remedy_works(demand, template, doubt, remedy):
    warning = demand(lines(template))[1]["warnings"][0]
    assert doubt in warning
    assert remedy[0] in warning
    rows, report = demand(lines(template), *remedy)
    assert (rows, report["warnings"]) == (ROWS, [])


def test_lines_that_syslog_folded_all_count(demand):
    first, second, *_ = lines(COMBINED)
    log = [f"Mar  1 10:00:00 h web: message repeated 2 times: [ {first}]", f"Mar  1 10:00:00 h web: {second}"]
    assert demand(log)[0] == ROWS


def test_a_line_cut_short_names_no_object(demand):
    log = lines(COMBINED)
    rows, report = demand([f'10.1.2.3 - - [{CLF}] "GET /iso/o{log[0]}', *log])
    assert (rows, report["skipped"]["not a log line"]) == (ROWS, 1)


def test_hosts_are_the_same_in_any_case(demand):
    log = lines("Files.TEST " + COMBINED)[:1] + lines("files.test " + COMBINED)[1:]
    assert demand(log, "--host")[0] == [(node, "files.test" + path, *rest) for node, path, *rest in ROWS]


@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: {"records": rows, "next": "}{"}])
def test_records_come_out_of_an_array_wherever_it_is_cut(wrap):
    draw = random.Random(0)
    records = [{"k": "".join(draw.choices('{}"\\ a', k=size)), "in": {"n": size}} for size in range(30)]
    data = json.dumps(wrap(records), indent=1).encode()
    for step in (1, 7, 64, len(data)):
        parts = [data[:30], *(data[at : at + step] for at in range(30, len(data), step))]
        assert list(map(json.loads, b"".join(records_on_lines(iter(parts))).splitlines())) == records


def test_lines_are_counted_and_found_blank_as_python_does(monkeypatch):
    monkeypatch.setattr(streams, "_CACHED_BYTES", 3)
    draw = random.Random(0)
    for _ in range(300):
        data = b"\n" * draw.choice([0, 70]) + bytes(draw.choices(b"\r\n\n \0x", k=draw.randrange(8)))
        assert streams.count_lines(data + b"\n") == len((data + b"\n").splitlines())
        assert streams.is_blank(data) == data.isspace()
