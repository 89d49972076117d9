import gzip
import json

import networkx as nx
import pytest

from cosim.errors import ScenarioError
from cosim.files.graphs.topologies import from_networkx, read_positions, read_topology

LINKS = {("a", "b"): {"delay": 0.005, "delivery": 0.9}, ("b", "c"): {"delay": 0.0015, "delivery": 0.5}}
BOTH_WAYS = LINKS | {link[::-1]: values for link, values in LINKS.items()}


def links(graph):
    return {(source, target): values for source, target, values in graph.edges(data=True)}


def notes(graph):
    return " ".join(graph.graph["notes"])


@pytest.mark.parametrize(
    "lines",
    [nx.generate_graphml, nx.generate_gml, nx.generate_edgelist, lambda graph: [json.dumps(nx.node_link_data(graph))]],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_networkx_writes_is_recognized_by_content(save, lines):
    graph = nx.Graph([(*link, values) for link, values in LINKS.items()])
    read = read_topology(save(gzip.compress("\n".join(lines(graph)).encode()), "network.dat"))
    assert list(read) == ["a", "b", "c"]
    assert links(read) == links(from_networkx(graph)) == BOTH_WAYS


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Plant floor\nSource;Target;Latency (ms);Loss\na;b;5;0,1\nb;c;1,5;0,5", {}),
        ("pdr,latency_ms,dst,src\n0.9,5,b,a\n0.5,1.5,c,b", {}),
        ("from,to,delay,loss\n,,ms,%\na,b,5,10\nb,c,1.5,50", {}),
        ("from,to,delay (ms),loss\n-,-,ms,%\na,b,5,10\nb,c,1.5,50", {}),
        ("# from to delay loss\na b 5 ms 10%\nb c 1500us 50 %", {}),
        ("a b x 5 0.9\nb c y 1.5 0.5", {"columns": ["from", "to", "", "delay (ms)", "delivery"]}),
        ("a b 5 0,9\nb c 1,5 0,5", {"columns": ["From", "To", "latency", "delivery"], "delay_unit": 1e-3}),
        ("p,q,lag [ms],ok\na,b,5,.9\nb,c,1.5,.5", {"columns": ["from", "to", "delay", "delivery"]}),
    ],
)
def test_edge_lists(save, text, options):
    assert links(read_topology(save(text), **options)) == BOTH_WAYS


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("node 1,node 2\nnode 2,node 3", ["node 1", "node 2", "node 3"]),
        ("Perth,+AU1 Perth,+AU2 7\nPerth,+AU2 Darwin,+AU3 1", ["Perth,+AU1", "Perth,+AU2", "Darwin,+AU3"]),
        ("source target\nsource relay", ["source", "target", "relay"]),
        ("Links of the hall\na b\nb c", ["a", "b", "c"]),
        ("gateway 1\n1 2\n2 3", ["gateway", "1", "2", "3"]),
        ("sink,s1\n1,s1\n2,s1", ["sink", "s1", "1", "2"]),
        ("1,2\n2,3\n3,sink", ["1", "2", "3", "sink"]),
        ("1a 1b\n1b 2a\n", ["1a", "1b", "2a"]),
        ("a b 5\nb c\nc d", ["a", "b", "c", "d"]),
        ("child,parent\n1,0\n2,0", ["1", "0", "2"]),
        ("1.0,2.0\n2.0,3.0", ["1", "2", "3"]),
        ("a b\nb c 5\nc d 6", ["a", "b", "c", "d"]),
    ],
)
def test_no_link_is_taken_for_a_header_or_split_wrongly(save, text, nodes):
    assert list(read_topology(save(text))) == nodes


@pytest.mark.parametrize("column", ["delay", "bitrate", "loss"])
def test_a_gap_in_a_column_is_noted(save, column):
    notes = read_topology(save(f"from,to,{column}\na,b,0.5\nb,c,#N/A\n")).graph["notes"]
    assert f"The channel's own {column} applies to 1 link without a {column}, first on line 3." in notes


def test_an_unnamed_column_is_not_guessed(save):
    graph = read_topology(save("a b 7"))
    assert links(graph) == {("a", "b"): {}, ("b", "a"): {}}
    assert "columns = " in notes(graph)
    assert read_topology(save("a b 7", "latencies.intra"))["a"]["b"] == {"delay": 0.007}


def test_each_direction_keeps_its_own_value(save):
    path, columns = save("a b 0.5\nb a 0.25\nb c 1\nc d 0\nd d 1"), ["from", "to", "delivery"]
    expected = {("a", "b"): 0.5, ("b", "a"): 0.25, ("b", "c"): 1}
    graph = read_topology(path, columns=columns, directed=True)
    assert nx.get_edge_attributes(graph, "delivery") == expected
    assert list(graph) == ["a", "b", "c", "d"]
    assert nx.get_edge_attributes(read_topology(path, columns=columns), "delivery") == expected | {("c", "b"): 1}


def test_repeated_labels_and_parallel_links_are_merged_and_noted(save):
    text = """graph [ node [ id 4 label "A &amp; B" Longitude 7.5 Latitude 50 ] node [ id 5 label "A &amp; B" ]
        edge [ source 4 target 5 LinkSpeedRaw 1e6 ] edge [ source 5 target 4 LinkSpeedRaw 2e6 ] ]"""
    graph = read_topology(save(text))
    assert dict(graph.nodes(data=True)) == {"A & B": {"id": "4", "position": (7.5, 50)}, "A & B_2": {"id": "5"}}
    assert list(links(graph).values()) == [{"bitrate": 2e6}] * 2
    assert graph.graph["geographic"]
    assert all(said in notes(graph) for said in ("repeated label", "1 parallel link", "no coordinates for 1 node"))


def test_cooja_links_the_motes_in_range(save):
    motes = "".join(
        f"<mote><interface_config>{place}</interface_config><interface_config><id>{name}</id></interface_config></mote>"
        for name, place in [(7, "<x>0</x><y>0</y>"), (8, '<pos x="15" y="20"/>'), (9, '<pos x="90" y="0"/>')]
    )
    text = f"""<simconf><simulation><radiomedium>UDGM<transmitting_range>50</transmitting_range>
        <success_ratio_rx>0.5</success_ratio_rx></radiomedium>{motes}</simulation><plugin><mote>0</mote></plugin></simconf>"""
    graph = read_topology(save(text))
    assert dict(graph.nodes(data="position")) == {"7": (0, 0), "8": (15, 20), "9": (90, 0)}
    assert links(graph) == {("7", "8"): {"delivery": 0.875}, ("8", "7"): {"delivery": 0.875}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE g [\n<!ENTITY a "aaaa">]><graphml>&a;</graphml>', "line 2 declares an XML entity"),
        ("<graphml>\n<graph>\n</graphml>", "line 3 is not valid XML"),
        pytest.param("<a>" * 1000, "nested", id="deep"),
        ('<graphml><graph><node id="a"/>\n<edge source="a" target="b"/></graph></graphml>', "line 2 links to 'b'"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3 repeats"),
        ("graph [\nnode [ id 1", "line 2 opens"),
        ('{"nodes": [],\n"links": [}', "line 2 is not valid JSON"),
        ("from,to,delivery\na,b,90", r"line 2.*delivery \(%\)"),
        ("from,to,delay\na,b,-1", "line 2.*negative"),
        ("from,to,delay\na,b,soon\nb,c,1", "line 2.*'soon'"),
        ("from,delay,loss\na,1,0", "both ends"),
        ("a b\nc\nd e", "line 2 has only one end"),
        ("digraph G {\na -> b\n}", "line 1"),
    ],
)
def test_a_broken_file_is_reported_with_its_line(save, text, message):
    with pytest.raises(ScenarioError, match=message):
        read_topology(save(text))


@pytest.mark.parametrize(
    "text",
    [
        "1 1.5 2\nsink 3 4",
        "sink 3 4\n1 1.5 2",
        "Y;X;Node\n2;1,5;1\n4;3;sink",
        "node,x,y\n,-,-\n1,1.5,2\nsink,3,4",
        "name,lat,lon\n1,2,1.5\nsink,4,3",
        "id,x (cm),y (cm)\n1,150,200\nsink,300,400\n9,,",
        '{"nodes": [{"id": 1, "pos": [1.5, 2]}, {"id": "sink", "x": 3, "y": 4}], "links": []}',
    ],
)
def test_positions(save, text):
    assert read_positions(save(text)) == {"1": (1.5, 2), "sink": (3, 4)}


@pytest.mark.parametrize(
    "text",
    [
        "node,x,y\na,0.5,1\nb,2,3",
        "Y (cm);X (cm);Name;z\n100;50;a;7\n300;200;b;7",
        "room,pos_x,pos_y\na,0.5,1\nb,2,3",
        "a 0.5 1\nb 2 3",
    ],
)
def test_a_table_of_positions_has_nodes_and_no_links(save, text):
    graph = read_topology(save(text))
    assert dict(graph.nodes(data="position")) == {"a": (0.5, 1), "b": (2, 3)}
    assert not graph.edges
    assert not graph.graph["geographic"]
    assert "no links" in notes(graph)


def test_latitudes_are_on_the_globe(save):
    graph = read_topology(save("site,lat,lon\na,50,7\nb,51,8"))
    assert graph.graph["geographic"]
    assert graph.nodes["a"]["position"] == (7, 50)


def test_a_height_is_not_a_name(save):
    with pytest.raises(ScenarioError, match="called node"):
        read_positions(save("x,y,z\n1,2,3\n4,5,6"))


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("from,to,x,y\n1,2,0.5,1\n2,3,4,5", {}, False),
        ("node x,node y,weight\n1,2,5\n2,3,5", {}, False),
        ("1.1 1.2 5\n2.1 2.2 5", {}, True),
        ("1 0 0.9\n2 0 0.8", {}, False),
        ("1 10 20\n2 30 40", {}, True),
        ("a 0.5 1\nb 2 3", {"columns": ["from", "to"]}, False),
    ],
)
def test_links_are_not_taken_for_positions(save, text, options, doubt):
    graph = read_topology(save(text), **options)
    assert len(graph.edges) == 4
    assert ("node,x,y" in notes(graph)) == doubt


@pytest.mark.parametrize(("one", "other"), [("RELAY", "Relay"), ("pump 1", "pump_1"), ("hub", "hub."), ("\uff31", "Q")])
def test_names_that_look_alike_are_noted(save, one, other):
    graph = read_topology(save(f"from,to\na,{one}\nb,{other}"))
    assert len(graph) == 4
    assert f"{one!r}, {other!r}" in notes(graph)
    assert not notes(read_topology(save(f"from,to\na,{one}\nb,{one}")))


ZOO = {
    "Abilene": (11, 14),
    "Airtel": (16, 26),
    "Arpanet19719": (18, 22),
    "DeutscheTelekom": (39, 62),
    "Geant2012": (40, 61),
}
PUBLISHED = {f"{name}.{kind}": counts for name, counts in ZOO.items() for kind in ("gml", "graphml")}
PUBLISHED |= {
    "polska_edges.json": (12, 18),
    "polska_links.json": (12, 18),
    "rocketfuel-1221.latencies.intra": (108, 153),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_topologies(data, name):
    graph = read_topology(data / "topologies" / name)
    assert (len(graph), len(graph.edges) / 2) == PUBLISHED[name]


def test_published_radio_networks(data):
    assert [len(read_topology(data / "topologies" / name)) for name in ("rpl-udp-cooja.csc", "sim.csc")] == [16, 8]
    grenoble = read_topology(data / "topologies" / "grenoble.k7.gz")
    assert (len(grenoble), len(grenoble.edges)) == (50, 477)
    path = data / "intel_lab" / "connectivity.txt"
    rows = [row for row in map(str.split, path.read_text().splitlines()) if len(row) == 3]
    lab = read_topology(path, columns=["from", "to", "delivery"], directed=True)
    assert nx.get_edge_attributes(lab, "delivery") == {(u, v): float(p) for u, v, p in rows if u != v and float(p)}
    assert len(read_positions(data / "intel_lab" / "mote_locs.txt")) == 54
