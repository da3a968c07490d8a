"""The one plan on embedded Ray that `make test` makes."""

from nearcopy import formats


def test_the_command_leaves_a_directory_to_the_actors(files, shard, cli, monkeypatch):
    folder = shard(files[1], ["a.csv", "b.parquet", "c.csv"])
    expected = cli("plan", *files, "--json").json
    monkeypatch.setattr(formats, "read_demand", None)
    report = cli("plan", files[0], folder, "--engine", "ray", "--json").json
    assert report | {"solve_seconds": 0} == expected | {"solve_seconds": 0}
