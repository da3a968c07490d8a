import pytest

from nearcopy.errors import InputError
from nearcopy.formats import read_topology, write_topology
from nearcopy.model import Mirror
from nearcopy.model.document import topology_to_dict

FLEET = "origin_latency: 100\nname: a\ncapacity: 5\n"


def read(tmp_path, *mirrors):
    (path := tmp_path / "topology.yaml").write_text(
        FLEET + "mirrors:\n" + "".join(f"- {m}\n" for m in mirrors)
    )
    return read_topology(path)


@pytest.mark.parametrize("name", ["copy.yaml", "copy.json"])
def test_mirrors_are_read_and_written(tmp_path, name):
    topology = read(
        tmp_path,
        "{path: /pypi/, kind: pypi, url: 'https://index.example/', hosts: [files.example], anonymous: true}",
        "{path: /, kind: oci, url: 'http://[::1]:5000'}",
    )
    assert topology.mirrors == (
        Mirror(
            path="/pypi", kind="pypi", url="https://index.example", hosts=["files.example"], anonymous=True
        ),
        Mirror(path="/", kind="oci", url="http://[::1]:5000"),
    )
    write_topology(tmp_path / name, topology)
    assert read_topology(tmp_path / name) == topology


def test_a_topology_without_mirrors_does_not_name_them(tmp_path):
    assert "mirrors" not in topology_to_dict(read(tmp_path))


@pytest.mark.parametrize(
    ("mirror", "message"),
    [
        ("{path: pypi, kind: pypi, url: 'https://a.example'}", "write it like /pypi"),
        ("{path: /a/../b, kind: pypi, url: 'https://a.example'}", "write it like /pypi"),
        ("{path: /objects/a, kind: pypi, url: 'https://a.example'}", "agents use themselves"),
        ("{path: /first, kind: pypi, url: 'https://a.example'}", "two mirrors"),
        ("{path: /a, kind: maven, url: 'https://a.example'}", "use one of http, pypi"),
        ("{path: /a, kind: npm, url: 'https://me:hunter2@a.example'}", "holds a credential"),
        ("{path: /a, kind: npm, url: 'https://a.example/?token=hunter2'}", "not usable"),
        ("{path: /a, kind: npm, url: a.example}", "not usable"),
        ("{path: /a, kind: npm}", "has no `url`"),
        ("{path: /a, kind: npm, url: 'https://a.example', hosts: ['*.example']}", "has the host"),
        ("{path: /a, kind: npm, url: 'https://a.example', hosts: b.example}", "not a list"),
        ("{path: /a, kind: npm, url: 'https://a.example', anonymous: maybe}", "true or false"),
    ],
)
def test_a_bad_mirror_is_refused_with_its_line(tmp_path, mirror, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(tmp_path, "{path: /first, kind: http, url: 'https://a.example'}", mirror)
    assert refusal.value.line == 6
    assert "hunter2" not in str(refusal.value)
