import pytest


@pytest.fixture
def files(tmp_path):
    (tmp_path / "disks.csv").write_text("disk,storage,load\n007,2,10\nb,2,10\n")
    (tmp_path / "demand.csv").write_text("object,demand\nhit,10\n01,4\nhit,4\nz,2\n")
    return tmp_path / "disks.csv", tmp_path / "demand.csv"


def test_a_plan_is_written_and_reassigned(cli, files, tmp_path):
    plan = tmp_path / "plan.csv"
    report = cli("disks", *files, "-o", plan, "--json").json
    assert report["served"] == report["demand"] == report["upper_bound"] == 20
    assert report["guarantee"] == pytest.approx(0.8284, abs=1e-4)
    assert plan.read_text() == "disk,object,clients\n007,01,4\n007,hit,6\nb,hit,8\nb,z,2\n"
    files[0].write_text("disk,storage,load\nb,2,20\n")
    assert cli("disks", *files, "--previous", plan, "--reassign", "--json").json["served"] == 16
    assert "18 of 20 clients" in cli("disks", *files, "--previous", plan).out


@pytest.mark.parametrize(
    ("disks", "flags", "cause"),
    [
        ("a,1,1\na,2,2", [], "disks.csv:3: the disk 'a' appears twice"),
        ("a,-1,1", [], "disks.csv:2"),
        ("a,1,2.5", [], "disks.csv:2"),
        ("a,1,1", ["--epsilon", "nan"], "epsilon is nan"),
        ("a,1,1", ["--move-cost", "-1"], "move cost"),
        ("a,1,1", ["--reassign"], "--previous"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(cli, files, tmp_path, disks, flags, cause):
    files[0].write_text(f"disk,storage,load\n{disks}\n")
    outcome = cli("disks", *files, *flags, "-o", tmp_path / "plan.csv")
    assert outcome.code == 2 and cause in outcome.err and not (tmp_path / "plan.csv").exists()


def test_the_zipf_study_is_drawn(cli, tmp_path):
    chart = tmp_path / "study.png"
    report = cli("experiment", "disks", "--max-storage", 2, "-o", chart, "--json").json
    found = [(p["theta"], p["sliding_window"], p["optimum"]) for p in report["points"]]
    assert found == [(0, 428, 428), (0, 445, 463), (0.5, 435, 435), (0.5, 447, 466)] + [(1, 500, 500)] * 2
    assert chart.read_bytes().startswith(b"\x89PNG")
