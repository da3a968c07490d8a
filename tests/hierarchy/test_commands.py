import pytest

from nearcopy.formats import read_plan, write_demand, write_topology
from tests.hierarchy.instances import zipf
from tests.hierarchy.twins import true_cost

TOPOLOGY = """\
origin_latency: 200
name: eu
latency: 10
children:
  - {name: ams, capacity: 1}
  - {name: fra, capacity: 1}
"""
DEMAND = "node,object,count\nams,a,9\nfra,a,5\nfra,b,2\nfra,c,1\n"


@pytest.fixture
def files(tmp_path):
    def write(topology=TOPOLOGY, demand=DEMAND):
        (tmp_path / "topology.yaml").write_text(topology)
        (tmp_path / "demand.csv").write_text(demand)
        return tmp_path / "topology.yaml", tmp_path / "demand.csv"

    return write


def test_plan_writes_what_it_reports_and_evaluate_agrees(cli, tmp_path):
    topology, demand = zipf(0)
    inputs, output = (tmp_path / "t.yaml", tmp_path / "d.csv"), tmp_path / "plan.csv"
    write_topology(inputs[0], topology)
    write_demand(inputs[1], demand)
    report = cli("plan", *inputs, "-o", output, "--json").json
    assert report["cost"] == true_cost(topology, demand, read_plan(output)) == report["stages"]["improved"]
    assert report["gap"] == report["cost"] / report["lower_bound"] - 1 <= 0.001
    assert report["stages"]["bottom_up"] > report["stages"]["refined"] > report["cost"]
    assert report["solve_seconds"] > 0
    assert report["moves"] == len(read_plan(output))
    evaluation = cli("evaluate", *inputs, output, "--json").json
    assert evaluation == {key: report[key] for key in evaluation}
    assert {"cost", "lower_bound", "gap", "prices"} <= evaluation.keys()
    before = output.read_bytes()
    assert cli("plan", *inputs, "--previous", output, "-o", output, "--json").json["moves"] == 0
    assert output.read_bytes() == before


def test_the_summary_is_for_people(cli, files):
    out = cli("plan", *files()).out
    assert "cost                 250\n" in out
    assert "one more slot saves  200 on fra, 190 on ams\n" in out


def test_prices_for_bytes_are_per_gigabyte(cli, files):
    rows = "".join(f"ams,o{i},1,{10**8}\n" for i in range(50))
    inputs = files(TOPOLOGY.replace("capacity: 1", "capacity: 1GB"), "node,object,count,size\n" + rows)
    report = cli("plan", *inputs, "--json").json
    assert report["price_unit"] == "gigabyte"
    assert report["prices"] == pytest.approx({"ams": 2000, "fra": 1900}, rel=0.02)
    assert cli("plan", *inputs, "--max-move-bytes", "350MB", "--json").json["move_bytes"] == 3 * 10**8


@pytest.mark.parametrize(
    ("change", "place", "words"),
    [
        ({"demand": DEMAND + "lhr,a,1\n"}, "demand.csv:6", "'lhr' is not a node"),
        ({"demand": DEMAND + "ams,d,-1\n"}, "demand.csv:6", "-1"),
        ({"demand": ""}, "demand.csv", "empty"),
        ({"topology": ""}, "topology.yaml", "empty"),
        ({"topology": TOPOLOGY.replace("fra", "ams")}, "topology.yaml", "'ams' is used twice"),
        ({"topology": TOPOLOGY.replace("latency: 10", "latency: 300")}, "topology.yaml", "must not rise"),
    ],
)
def test_bad_input_gets_one_clear_error_and_no_plan(cli, files, tmp_path, change, place, words):
    outcome = cli("plan", *files(**change), "-o", tmp_path / "plan.csv", "--json")
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert place in outcome.err
    assert words in outcome.err
    assert not (tmp_path / "plan.csv").exists()


def test_evaluate_names_the_plan_that_overfills_a_node(cli, files, tmp_path):
    (tmp_path / "plan.csv").write_text("node,object\nams,a\nams,b\n")
    outcome = cli("evaluate", *files(), tmp_path / "plan.csv")
    assert outcome.code == 2
    assert "plan.csv: the plan puts 2 objects on 'ams'" in outcome.err


def test_explain_says_why_there_is_a_copy_or_none(cli, files, tmp_path):
    assert cli("explain", "a", *files(), "--json").json["copies"] == [
        {
            "node": "ams",
            "requests": 9,
            "saving": 2750,
            "price": 190,
            "reason": "saves more than its room is worth",
            "rule": None,
        }
    ]
    assert cli("explain", "c", *files()).out.startswith("c: no copy; 1 requests at a mean latency of 200\n")
    assert cli("explain", "\x1b[2J", *files()).out == "\\x1b[2J: no copy; the demand has no request for it\n"
    (tmp_path / "plan.csv").write_text("node,object\nfra,c\n")
    assert "left it out" in cli("explain", "a", *files(), tmp_path / "plan.csv").out


def test_every_command_takes_the_objective(cli, files, tmp_path):
    inputs = files(demand="node,object,count,size\nams,a,9,1\nfra,b,2,100\nfra,c,1,50\n")
    flags, output, page = ("--objective", "bytes"), tmp_path / "plan.csv", tmp_path / "page.html"
    report = cli("plan", *inputs, *flags, "-o", output, "--json").json
    assert list(read_plan(output)) == [("ams", "c"), ("fra", "b")]
    assert (report["cost"], report["mean_latency"]) == (2300, 2300 / 259)
    assert report["egress"] == {"ams": 50, "fra": 0}
    assert cli("evaluate", *inputs, output, *flags, "--json").json["cost"] == 2300
    assert cli("explain", "c", *inputs, output, *flags, "--json").json["copies"][0]["saving"] == 50 * 190
    assert "at a mean latency of 10\n" in cli("explain", "c", *inputs, *flags).out
    cli("report", *inputs, *flags, "-o", page)
    assert "bytes × latency" in page.read_text()


def test_every_command_says_whether_the_ceiling_is_kept(cli, files, tmp_path):
    flags, output, page = ("--max-egress", "1.5"), tmp_path / "plan.csv", tmp_path / "page.html"
    cli("plan", *files(), "-o", output)
    summary = cli("evaluate", *files(), output, *flags).out
    assert "ams sends 2.00 × the mean, above the ceiling of 1.5\n" in summary
    cli("report", *files(), output, *flags, "-o", page)
    assert "above the ceiling of 1.5" in page.read_text()
    outcome = cli("plan", *files(demand=DEMAND + "ams,b,2\n"), *flags, "--json")
    assert (outcome.json["egress_kept"], outcome.err) == (True, "")

    one_holder = (
        TOPOLOGY.replace("fra, capacity: 1", "fra, capacity: 0") + "rules: [{name: r, object: a, pin: ams}]"
    )
    outcome = cli("plan", *files(one_holder), *flags, "--json")
    assert (outcome.code, outcome.json["egress_kept"], outcome.json["egress_ratio"]) == (0, False, 2)
    assert "found no plan that keeps --max-egress 1.5; this one has 2.000" in outcome.err
