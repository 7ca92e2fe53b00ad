"""A board's layout: tiles, a floor plan, tracks and planes, and the capacitance that they add."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, inf

from neurospice.common.limits import check_limit
from neurospice.common.progress import progress
from neurospice.common.writing import one_line
from neurospice.netlist_gen.kicad.rules import CHEAP_SIZE, GRID, ONE_RAIL, TWO_LAYERS, TWO_RAILS, Stackup
from neurospice.netlist_gen.opamp.board import Board
from neurospice.netlist_gen.pcb.crossbar import cell_sizes, dense_cells
from neurospice.netlist_gen.pcb.floorplan import Floorplan, plan_floor
from neurospice.netlist_gen.pcb.geometry import Track, Via
from neurospice.netlist_gen.pcb.packing import pack_floor
from neurospice.netlist_gen.pcb.placing import LINE
from neurospice.netlist_gen.pcb.planes import Plane, fill_plane, plane_outlines
from neurospice.netlist_gen.pcb.routing import rejoin_plane, route
from neurospice.netlist_gen.pcb.tiles import make_tiles
from neurospice.netlist_gen.pcb.tracks import capacitances, draw_tracks

# The extra room between parts at each attempt. A board that does not route is spread out and tried again.
SPREADS = (0.0, GRID, 2 * GRID)
# Two layers do while tracks can carry the supply, and while crossings leave this share of the ground plane. They are
# not tried for more parts than this.
MOST_TRACK_AMPS, LEAST_GROUND, MOST_ON_TWO_LAYERS = 0.04, 0.85, 150
# How often ground pads that the crossings have cut off are led to the plane again.
MOST_REPAIRS = 4
# Into how many columns the largest cell of a board on one supply may be folded, and the fewest rows of one.
FOLDS, LEAST_ROWS = (1, 2, 3, 4), 4
# More tiles than this take too long to pack, and lose little in rows.
MOST_PACKED = 24
MOST_TITLE_LETTERS = 24


@dataclass(frozen=True)
class Layout:
    plan: Floorplan
    stackup: Stackup
    tracks: Sequence[Track]
    vias: Sequence[Via]
    planes: Sequence[Plane]
    unrouted: Sequence[str]  # nets
    copper: Mapping[tuple[str, str], float]  # the farads between two nets
    node_farads: Mapping[str, float]  # all that the copper adds to each summing node


def check_size(parts: float, what: str) -> None:
    check_limit("pcb_parts", parts, what, "Leave out --pcb, or build a smaller problem.")


def title_lines(board: Board, name: str, net: str) -> list[str]:
    """For the silkscreen: the problem's name, or else the net's, and then the revision and the supply."""
    name = " ".join(one_line(name).split()) or net
    shown = name if len(name) <= MOST_TITLE_LETTERS else f"{name[: MOST_TITLE_LETTERS - 3]}..."
    return [shown, f"rev {board.revision}, {board.supply}", "neurospice"]


@progress(None, "laying out")
def lay_out(board: Board, title: Sequence[str]) -> Layout:
    """`title` has the lines of the board's name on its silkscreen."""
    check_size(board.counts()["total"], "the number of parts to lay out")
    board, single = board.as_drawn, board.supply.single
    if single and _rail_amps(board) <= MOST_TRACK_AMPS and board.counts()["total"] <= MOST_ON_TWO_LAYERS:
        for spread in SPREADS[:2]:
            layout = _attempt(board, title, TWO_LAYERS, spread)
            (ground,) = layout.planes
            if not layout.unrouted and ground.copper.area >= LEAST_GROUND * ground.outline.area:
                return layout
    for spread in SPREADS:
        layout = _attempt(board, title, ONE_RAIL if single else TWO_RAILS, spread)
        if not layout.unrouted:
            break
    return layout


def _rail_amps(board: Board) -> float:
    """Signals draw up to about as much again as the idle parts do."""
    counts = board.counts()
    return 2 * (
        counts["opamps"] * board.opamp.supply_current + counts["multipliers"] * board.library.multiplier.supply_current
    )


def _smallest_plan(board: Board, title: Sequence[str], spread: float) -> Floorplan:
    """Among the ways to fold the columns. Its outline is the measure, so that a long thin board does not win."""
    depths = [inf]
    if board.supply.single:
        dense = dense_cells(board)
        rows = max((parts for signal, parts in cell_sizes(board).items() if signal not in dense), default=0)
        depths = sorted({(LINE + spread) * max(ceil(rows / folds), LEAST_ROWS) for folds in FOLDS}, reverse=True)
    tiled = make_tiles(board, spread, depths)
    if board.supply.single and len(tiled[0].circuit) <= MOST_PACKED:
        return pack_floor(tiled, board.summing_nodes, title, spread)
    plans = (plan_floor(tiles, board.summing_nodes, _rail_amps(board), title, spread) for tiles in tiled)
    return min(plans, key=lambda plan: (max(plan.width, plan.height) > CHEAP_SIZE, plan.width + plan.height))


def _attempt(board: Board, title: Sequence[str], stackup: Stackup, spread: float) -> Layout:
    nodes = board.summing_nodes
    plan = _smallest_plan(board, title, spread)
    pads, outlines = [pad for part in plan.parts for pad in part.pads], plane_outlines(plan, stackup)
    routing = route(plan, stackup, outlines, nodes)
    for repairs_left in range(MOST_REPAIRS if stackup is TWO_LAYERS else 0, -1, -1):
        tracks, vias = draw_tracks(routing, pads)
        planes = [fill_plane(net, stackup.planes[net], area, pads, tracks, vias) for net, area in outlines.items()]
        if planes[0].is_whole or routing.unrouted or not repairs_left:
            break
        routing = rejoin_plane(routing, planes[0].copper)
    unrouted = sorted({*routing.unrouted, *(plane.net for plane in planes if not plane.is_whole)})
    copper = capacitances(routing, stackup, pads, tracks, vias, nodes)
    node_farads = dict.fromkeys(nodes, 0.0)
    for nets, farads in copper.items():
        for net in node_farads.keys() & nets:
            node_farads[net] += farads
    return Layout(plan, stackup, tracks, vias, planes, unrouted, copper, node_farads)
