"""Judges what clients and agents recorded against what the database holds at the end.

It shares no code with the coordinator. A call that failed may or may not have taken effect.
"""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple


class Outcome(NamedTuple):
    """What the database holds."""

    volumes: dict  # each request's parts
    purged: set
    plans: dict  # each version's proposal


def violations(history, outcome, capacities, agent_logs):
    calls = defaultdict(list)
    for call in history:
        calls[call["event"]].append(call)
    by_request = defaultdict(lambda: {"allocate": [], "release": []})
    for call in sorted(calls["allocate"] + calls["release"], key=lambda call: call["began"]):
        by_request[call["request"]][call["event"]].append(call)
    return [
        *_lost_volumes(by_request, outcome.volumes),
        *_over_capacity(by_request, outcome.volumes, capacities),
        *(
            f"lost: the purge of {c['name']}"
            for c in _acknowledged(calls["purge"])
            if c["name"] not in outcome.purged
        ),
        *_versions(_acknowledged(calls["plan"]), outcome.plans),
        *(f"a read failed: {call}" for call in calls["read"] if call.get("result") is not True),
        *(problem for node, log in agent_logs.items() for problem in _went_back(node, log)),
    ]


def _acknowledged(calls):
    return [call for call in calls if "result" in call]


def _lost_volumes(by_request, stored):
    for request, calls in by_request.items():
        granted, releases = _acknowledged(calls["allocate"]), calls["release"]
        if not granted:
            continue
        parts = granted[0]["result"]
        if not releases and stored.get(request) != parts:
            yield f"lost: the volume {request} is not in the store"
        if releases and releases[0].get("result", parts) != parts:
            yield f"lost: the release of {request} did not find it"
        # An attempt that timed out may arrive late, and allocate the volume again.
        if _acknowledged(releases) and request in stored and len(granted) == len(calls["allocate"]):
            yield f"lost: the release of {request} is not in the store"


def _over_capacity(by_request, stored, capacities):
    """A volume is certainly held from its acknowledgement until the first attempt to release it."""
    steps = []
    for calls in by_request.values():
        for granted in _acknowledged(calls["allocate"])[:1]:
            steps += [(granted["ended"], site, size) for site, size in granted["result"]]
            for release in calls["release"][:1]:
                steps += [(release["began"], site, -size) for site, size in granted["result"]]
    at_the_end = [("the end", site, size) for parts in stored.values() for site, size in parts]
    for run in (sorted(steps), at_the_end):
        used = Counter()
        for when, site, size in run:
            used[site] += size
            if size > 0 and used[site] > capacities[site]:
                yield f"over capacity: {site} holds {used[site]} at {when}"


def _versions(plans, stored):
    proposals = {}
    for version, proposal in (call["result"] for call in plans):
        if proposals.setdefault(version, proposal) != proposal:
            yield f"two plans have version {version}"
        elif stored.get(version) != proposal:
            yield f"lost: version {version}"


def _went_back(node, log):
    terms = [[*map(int, e["term"].split("."))] for e in log if e["event"] == "connected to the coordinator"]
    versions = [event["version"] for event in log if event["event"] == "assignment received"]
    for before, after in (*pairwise(terms), *pairwise(versions)):
        if after < before:
            yield f"went back: {node}, from {before} to {after}"
