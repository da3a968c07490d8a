import pytest

from nearcopy import InputError
from nearcopy.formats import read_latency_matrix


@pytest.mark.parametrize(
    "text",
    [
        "node,Ams,007\nAms,0,12.5\n007,13,0\n",
        ",Ams,007\nAms,,12.5\n007,13,\n",
        "Ping, ms\n\nfrom;Ams;007;\nAms;0;12,5;\n007;13;0;\n",
        "Ams,007,Node\n0,12.5,Ams\n13,0,007\n",
        "Ping,,\nfrom,Ams,007\nAms,0,12.5\n007,13,0\n",
        '{"from":"Ams","Ams":0,"007":12.5}\n{"from":"007","007":0,"Ams":13}\n',
    ],
)
def test_spellings(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    matrix = read_latency_matrix(tmp_path / "m.csv")
    assert matrix.sources == matrix.targets == ("Ams", "007")
    assert matrix.values.tolist() == [[0, 12.5], [13, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n,a,b\na,0,\nb,,0\n", ":2: the latency from 'a' to 'b' is empty"),
        ("n,a,b\na,0,1\na,1,0\n", ":3: the source 'a' appears twice"),
        ("n,a,a\na,0,1\n", ":1: the column 'a' appears twice"),
        ("n,a,b\na,0,-1\n", ":2: `b` is '-1'"),
        ("n,a,b\na,0,1e20\n", "from 'a' to 'b' is 1e"),
        ("n,^a$\na,1\n", "reads as a pattern"),
        ("n\na\n", "no targets"),
    ],
)
def test_faults(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_latency_matrix(tmp_path / "m.csv")


def test_pairs_may_join_sources_to_other_places(tmp_path):
    (tmp_path / "m.csv").write_text("source,target,ms\neu,EU,5\neu,US,70\n")
    matrix = read_latency_matrix(tmp_path / "m.csv")
    assert (matrix.sources, matrix.targets, matrix.values.tolist()) == (("eu",), ("EU", "US"), [[5, 70]])
