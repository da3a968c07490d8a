import pytest

from nearcopy.cluster.address import head_address
from nearcopy.cluster.spreading import Machine, divide_by_site, spread
from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.addresses import Address
from nearcopy.model import Group, Node, Topology


def machine(name, cpus=2, site=None, alive=True):
    return Machine(name, Address(name, 1), cpus, site, alive)


def names(sites, *machines):
    return "".join(chosen.id for chosen in spread(sites, machines))


def test_actors_spread_by_cpus_with_neighbours_together():
    assert names([None] * 6, machine("b", 8), machine("head", 0), machine("a", 4)) == "aabbbb"
    assert names([None] * 2, machine("a", alive=False), machine("c"), machine("b")) == "bc"


def test_pinned_actors_go_to_their_site_and_the_others_around_them():
    assert names([None, "eu", "eu"], machine("a", site="eu"), machine("b", site="us")) == "baa"


def test_others_stand_in_for_a_site_whose_machines_have_died():
    assert names(["eu", "us"], machine("a", site="eu", alive=False), machine("b", site="us")) == "bb"


def test_what_cannot_be_scheduled_is_refused():
    with pytest.raises(NearcopyError, match="site 'ue'"):
        names(["ue"], machine("a", site="eu"))
    with pytest.raises(NearcopyError, match="offers CPUs"):
        names([None], machine("head", 0), machine("a", alive=False))


@pytest.mark.parametrize(
    ("actors", "sites", "hosts"),
    [(1, ["eu", None, "us"], [0, 1, 0, 2]), (4, ["eu", "eu", None, "us"], [0, 2, 1, 3])],
)
def test_each_site_gets_an_actor_and_its_nodes_stay_there(actors, sites, hosts):
    nodes = (Node("a", 5, "eu"), Node("b", 90), Node("c", 5, "eu"), Group("d", 1, (Node("e", 0),), "us"))
    divided = divide_by_site(Topology(Group("all", 10, nodes), 100), actors)
    assert (divided[0], divided[1].tolist()) == (sites, hosts)


@pytest.mark.parametrize(
    "text", ["", "auto", "local", "ray://head:10001", "head:0", "head:99999", "a@b:1", "h:1/x"]
)
def test_only_host_and_port_is_an_address(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        head_address(text)


@pytest.mark.parametrize("text", ["head:6379", "10.0.0.1:1", "[::1]:6379"])
def test_an_address_reads_as_it_was_written(text):
    assert str(head_address(text)) == text
