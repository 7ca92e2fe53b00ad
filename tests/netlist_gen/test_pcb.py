"""Placing, routing and planes, measured on the shapes themselves. tests/reports/test_fab.py has KiCad's view."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from neurospice.interface import as_problem
from neurospice.netlist_gen.opamp.options import USUAL_STRAY
from neurospice.netlist_gen.opamp.passes.pack import pack
from neurospice.netlist_gen.pcb import crossbar, tracks
from neurospice.netlist_gen.pcb.layout import lay_out
from neurospice.netlist_gen.pcb.placing import LINE
from neurospice.netlist_gen.pcb.planes import one_outline


def square(net, problem):
    u = net.input("u", 1.5)
    x = net.state("x", initial=0.5)
    net.flow(x, u * u - x)
    net.output("x", x)


def dense(net, problem):
    x, weights = net.state("x", 10), np.random.default_rng(0).uniform(-0.2, 0.2, (10, 10))
    net.flow(x, weights @ x - x + net.input("u", np.linspace(-1, 1, 10)))
    net.output("x", x)


@pytest.fixture(scope="module")
def small_crossbars():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(crossbar, "DENSE", 10)
        yield


@pytest.fixture(scope="module", params=["dual", "quad", "single", "one supply", "TLV9064 crossbar", "OPA2320 crossbar"])
def laid_out(request, kicad, one_board, example, tmp_path_factory, small_crossbars):
    if "crossbar" in request.param:
        board = one_board([as_problem(None)], dense, supply="0..3.3", opamp=request.param.split()[0]).board
        assert crossbar.dense_cells(board)
    elif request.param == "dual":
        board = one_board([as_problem(example("kwta"))]).board
    elif request.param == "one supply":
        board = one_board([as_problem(example("buck"))], "mpc-explicit", supply="0..3.3", opamp="TLV9064").board
    else:
        part = tmp_path_factory.mktemp("part") / "part.toml"
        part.write_text(f'like = "OPA2192"\nname = "other"\nunits = {4 if request.param == "quad" else 1}\n')
        problem, net = (example("rnn"), None) if request.param == "quad" else (None, square)
        board = one_board([as_problem(problem)], net, opamp=part).board
    return board, lay_out(board, ["test"])


def copper_of(layout):
    """The net, layers and shape of each piece."""
    for track in layout.tracks:
        yield track.net, {track.layer}, shapely.LineString([track.start, track.end]).buffer(track.width / 2)
    for via in layout.vias:
        yield via.net, {0, 1}, shapely.Point(via.at).buffer(0.3)
    for part in layout.plan.parts:
        for pad in part.pads:
            shape = shapely.box(*pad.box)
            yield pad.net or f"{part.reference} {pad.number}", {0, 1} if pad.is_through else {0}, shape


def test_each_net_is_one_piece_and_keeps_clear_of_the_others(laid_out):
    _, layout = laid_out
    nets, layers, shapes = zip(*copper_of(layout), strict=True)
    touching = nx.empty_graph(len(nets))
    for one, other in shapely.STRtree(shapes).query(shapes, "dwithin", 0.149).T:
        if layers[one] & layers[other]:
            assert nets[one] == nets[other]
            if shapes[one].intersects(shapes[other]):
                touching.add_edge(one, other)
    for plane in layout.planes:
        for k in (k for k in range(len(nets)) if len(layers[k]) == 2 and shapes[k].intersects(plane.copper)):
            if nets[k] == plane.net:
                touching.add_edge(k, plane.net)
            else:  # only the corner of a square drawn round a round lead
                assert not plane.copper.intersects(shapes[k].centroid.buffer(0.45))
    assert not layout.unrouted
    assert nx.number_connected_components(touching) == len(set(nets))


def test_it_is_placed_as_a_designer_would(laid_out):
    board, layout = laid_out
    plan, parts = layout.plan, {part.reference: part for part in layout.plan.parts}
    assert {part.reference for part in board.parts} < parts.keys() and {"H1", "H2", "H3", "H4"} < parts.keys()
    labels = [*plan.labels, *(part.label for part in plan.parts if part.label)]
    boxes = [shapely.box(*box.grown(-0.01)) for box in (*(p.courtyard for p in plan.parts), *(t.box for t in labels))]
    assert shapely.STRtree(boxes).query(boxes, "intersects").shape[1] == len(boxes)
    assert shapely.box(0, 0, plan.width, plan.height).contains(shapely.union_all(boxes))
    for part in board.parts:
        box = parts[part.reference].courtyard
        if part.kind == "connector":
            assert min(box.left, box.top, plan.width - box.right, plan.height - box.bottom) < 4
        if part.beside:
            ends = [pad for name in (part.beside, part.name) for pad in parts[name].pads if pad.net == part.nets["1"]]
            assert math.dist(ends[0].box.centre, ends[1].box.centre) < 3.5
    assert max(layout.node_farads.values()) < USUAL_STRAY * (2 if crossbar.dense_cells(board) else 1)


def test_a_nodes_capacitance_is_more_than_that_of_its_tracks_alone(laid_out):
    _, layout = laid_out
    for net, farads in layout.node_farads.items():
        millimetres = sum(math.dist(track.start, track.end) for track in layout.tracks if track.net == net)
        pads = sum(pad.net == net for part in layout.plan.parts for pad in part.pads)
        vias = sum(via.net == net for via in layout.vias)
        least = 0.08 if len(layout.stackup.copper) == 4 else 0.04
        assert least * millimetres < farads * 1e12 < (least + 0.03) * millimetres + 0.5 * pads + 0.3 * vias


def test_two_layers_are_used_only_where_they_do(laid_out, monkeypatch):
    board, layout = laid_out
    is_small = board.supply.single and not crossbar.dense_cells(board)
    assert len(layout.stackup.copper) == (2 if is_small else 4)
    if is_small:
        (ground,) = layout.planes
        below = [track for track in layout.tracks if track.layer and track.net != ground.net]
        assert below and min(ground.copper.distance(tracks.track_shape(track)) for track in below) >= 0.25
        monkeypatch.setattr("neurospice.netlist_gen.pcb.layout.LEAST_GROUND", 1.0)
        again = lay_out(board, ["test"])
        assert not again.unrouted and [plane.layer for plane in again.planes] == ["In1.Cu", "In2.Cu"]


@pytest.mark.parametrize("laid_out", ["TLV9064 crossbar", "OPA2320 crossbar"], indirect=True)
def test_a_signal_crosses_a_dense_stage_in_two_rows(laid_out):
    board, layout = laid_out
    cells, parts = crossbar.dense_cells(board), {part.reference: part for part in layout.plan.parts}
    for net in cells:
        readers = [part for part in board.parts if part.signal in cells - {net} and net in part.nets.values()]
        above, below = sorted(parts[part.reference].y for part in readers), []
        while above[-1] - above[0] > 4 * LINE:
            below.append(above.pop())
        assert len(above) > 2 and len(below) > 2 and np.ptp(below) <= 4 * LINE


def test_other_values_give_the_same_copper(laid_out):
    board, layout = laid_out
    parts = [replace(part, value=part.value * 1.02) if part.role == "input" else part for part in board.parts]
    again = lay_out(replace(board, parts=tuple(parts)), ["test"])
    assert (again.tracks, again.vias, again.copper) == (layout.tracks, layout.vias, layout.copper)


@pytest.mark.parametrize("width", [0.2, 0.4, 1.0])
@pytest.mark.parametrize(
    ("strays", "depth", "error"), [(tracks.OVER_PREPREG, 0.2104, 0.05), (tracks.OVER_CORE, 1.51, 0.12)]
)
def test_a_strips_capacitance_is_that_of_a_microstrip(width, strays, depth, error):
    ratio, permittivity = width / depth, 4.4
    effective = (permittivity + 1) / 2 + (permittivity - 1) / 2 / math.sqrt(1 + 12 / ratio)
    in_air = (
        2 * math.pi / math.log(8 / ratio + ratio / 4) if ratio < 1 else ratio + 1.393 + math.log(ratio + 1.444) / 1.5
    )
    assert strays.per_area * width + 2 * strays.per_edge[0] == pytest.approx(
        8.854e-15 * effective * in_air, rel=error, abs=0
    )


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 6)), max_size=40), st.sampled_from(["round", "square"]))
def test_a_fill_without_holes_covers_the_same_copper(centres, shape):
    holes = shapely.union_all([shapely.Point(centre).buffer(0.6, quad_segs=3, cap_style=shape) for centre in centres])
    copper = max(shapely.get_parts(shapely.box(0, 0, 20, 20) - holes), key=lambda piece: piece.area)
    outline = one_outline(copper)
    x, y = outline.T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(copper.area)
    line = shapely.LineString([*outline, outline[0]])
    assert copper.buffer(1e-6).contains(line)
    cuts = shapely.unary_union(line).difference(copper.boundary.buffer(1e-9, cap_style="flat"))
    assert line.length == pytest.approx(copper.length + 2 * cuts.length, abs=1e-4)  # no two cuts overlap


def test_like_cells_share_an_ic_on_a_controllers_board_too(one_board, example):
    board = one_board([as_problem(example("buck"))], "mpc-explicit").board
    assert board.cells and pack(board).parts == board.parts
