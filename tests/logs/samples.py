"""One invented line for each format, as its vendor documents it. `write` fills it in for some requests."""

import json
from string import Template

T = 1709287200
CLF, ISO = "01/Mar/2024:11:00:00 +0100", "2024-03-01T10:00:00.000Z"
REQUESTS = [
    ("GET", "/iso/one.img", 200, 4096),
    ("GET", "/iso/two.img", 200, 512),
    ("GET", "/iso/lost.img", 404, 90),
    ("GET", "/iso/one.img", 200, 4096),
    ("PUT", "/iso/new.img", 200, 7),
]
ROWS = [("n", "/iso/one.img", 2, 4096), ("n", "/iso/two.img", 1, 512)]

REQUEST = '"$method $path HTTP/1.1"'
COMMON = f"10.1.2.3 - - [{CLF}] {REQUEST} $status $size"
COMBINED = COMMON + ' "-" "pull/1 (a; b)"'
BALANCER = (
    f"{ISO} app/lb/1f 10.1.2.3:999 10.0.0.9:80 0.000 0.004 -1 $status 200 77 $size "
    '"$method https://files.test:443$path HTTP/2.0" "pull/1" - -'
)
ENVOY_END = '77 $size 9 8 "10.1.2.3" "pull/1" "id" "files.test" "10.0.0.9:80"'
HAPROXY = "10.1.2.3:999 [01/Mar/2024:10:00:00.000] in~ out/a 0/0/0/1/1 $status $size - - ---- 1/1/0/0/0 0/0"


def record(fields):
    return json.dumps(fields).replace('"#status"', "$status").replace('"#size"', "$size")


# The name that the report gives, the header if there is one, and the line.
SAMPLES = {
    "combined": ("common", COMBINED),
    "common and a duration": ("common", COMMON + " 1500"),
    "common and two more sizes": ("common", COMMON + ' 140 9000 "pull/1"'),
    "virtual hosts": ("common", "files.test:8443 " + COMBINED),
    "iso time": ("common", COMBINED.replace(CLF, "2024-03-01T12:00:00+02:00")),
    "long month": ("common", COMBINED.replace("Mar", "March")),
    "fields after the time": ("common", COMBINED.replace("] ", "] 0.250 TLSv1.3 ")),
    "lancache": ("common", "[steam] " + COMBINED.replace(" - -", " / - - -") + ' "HIT" "files.test" "-"'),
    "nexus": ("nexus", COMMON.replace("$size", "- $size") + ' 3 "pull/1" [qtp9-1]'),
    "nexus with no thread": ("nexus", COMMON.replace("$size", "- $size") + ' 3 "pull/1"'),
    "alb": ("alb", "h2 " + BALANCER),
    "classic elb": ("alb", BALANCER),
    "haproxy": ("haproxy", f"{HAPROXY} {REQUEST}"),
    "haproxy with captures": ("haproxy", f"{HAPROXY} {{files.test|pull 1}} {{}} {REQUEST}"),
    "artifactory 7": ("artifactory", f"{ISO}|ab12|10.1.2.3|ci|$method|$path|$status|77|$size|4|pull/1"),
    "artifactory 6": (
        "artifactory",
        "20240301100000|4|REQUEST|10.1.2.3|ci|$method|$path|HTTP/1.1|$status|$size",
    ),
    "envoy": ("envoy", f"[{ISO}] {REQUEST} $status - {ENVOY_END}"),
    "istio": ("envoy", f'[{ISO}] {REQUEST} $status DC,UC via_upstream - "-" {ENVOY_END} outbound|80||a'),
    "older istio": ("envoy", f'[{ISO}] {REQUEST} $status - "-" "-" {ENVOY_END}'),
    "squid": (
        "squid",
        f"{T}.000    4 10.1.2.3 TCP_HIT/$status $size $method http://files.test$path - NONE/- -",
    ),
    "s3": (
        "s3",
        f'0f1e files [{CLF}] 10.1.2.3 - R1 REST.$method.OBJECT $key "$method /files$path?sig=1 HTTP/1.1" '
        '$status - 10 $size 5 4 "-" "pull/1" -',
    ),
    "iis": (
        "w3c",
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip sc-status sc-bytes",
        "2024-03-01 10:00:00 $method $path - 10.1.2.3 $status $size",
    ),
    "w3c with quotes": (
        "w3c",
        "#Fields: date time c-ip cs(User-Agent) cs-method cs-uri sc-status sc-bytes",
        '2024-03-01 10:00:00 10.1.2.3 "pull 1" $method $path $status $size',
    ),
    "cloudfront": (
        "cloudfront",
        "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs-uri-stem sc-status sc-content-len",
        "2024-03-01\t10:00:00\tLHR5\t99999\t10.1.2.3\t$method\t$path\t$status\t$size",
    ),
    "cloudfront json": (
        "json",
        record(
            {"date": "2024-03-01", "time": "10:00:00", "x-edge-location": "LHR5", "c-ip": "10.1.2.3"}
            | {"cs-method": "$method", "cs-uri-stem": "$path", "sc-status": "$status", "sc-bytes": "$size"}
        ),
    ),
    "fastly": (
        "json",
        record(
            {"timestamp": "2024-03-01T10:00:00+0000", "client_ip": "10.1.2.3", "request": "$method"}
            | {"request_path": "$path", "request_bytes": 77, "response_status": "$status"}
            | {"response_body_size": "#size"}
        ),
    ),
    "envoy json": (
        "json",
        record(
            {"start_time": ISO, "method": "$method", "path": "$path", "response_code": "#status"}
            | {"bytes_received": 77, "bytes_sent": "#size", "downstream_remote_address": "10.1.2.3:999"}
        ),
    ),
    "traefik": (
        "json",
        record(
            {"ClientHost": "10.1.2.3", "DownstreamContentSize": "#size", "DownstreamStatus": "#status"}
            | {"OriginStatus": 200, "RequestMethod": "$method", "RequestPath": "$path", "StartUTC": ISO}
        ),
    ),
    "registry": (
        "json",
        record(
            {"http.request.method": "$method", "http.request.uri": "$path", "http.response.status": "#status"}
            | {"http.response.written": "#size", "http.request.remoteaddr": "10.1.2.3:9", "time": ISO}
        ),
    ),
    "google cloud cdn": (
        "json",
        record(
            {
                "httpRequest": {"requestMethod": "$method", "requestUrl": "https://files.test$path"}
                | {"requestSize": "77", "status": "#status", "responseSize": "$size", "remoteIp": "10.1.2.3"},
                "jsonPayload": {"statusDetails": "response_from_cache"},
                "timestamp": ISO,
            }
        ),
    ),
    "nginx with default escapes": (
        "json",
        f'{{"msec":"{T}.000","remote_addr":"10.1.2.3","request":"$method $path HTTP/1.1","status":$status,'
        r'"body_bytes_sent":$size,"agent":"pip {\x22ci\x22:1} \\x"}',
    ),
    "under a shipper's key": (
        "json",
        record(
            {"timestamp": ISO, "status": "info"}
            | {
                "event": {
                    "verb": "$method",
                    "url": "$path",
                    "code": "#status",
                    "bytes": "#size",
                    "ip": "10.1.2.3",
                }
            }
        ),
    ),
    "table": (
        "table",
        "Client IP,Timestamp,Method,Path,Status,Bytes,Agent",
        '10.1.2.3,2024-03-01 10:00:00,$method,$path,$status.0,$size.0,"pull, 1"',
    ),
}


def lines(template, requests=REQUESTS):
    filled = Template(template).substitute
    return [filled(method=m, path=p, key=p[1:], status=s, size=b) for m, p, s, b in requests]


def sample(name, requests=REQUESTS):
    _, *header, template = SAMPLES[name]
    return [*"\n".join(header).splitlines(), *lines(template, requests)]
