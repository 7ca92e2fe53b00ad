"""The tiles in rows, with the ICs of a row on one line, and the connectors and holes along the edges."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neurospice.common.arrays import Array, Indices
from neurospice.common.jit import jit
from neurospice.netlist_gen.kicad.rules import CHEAP_SIZE, SUPPLY_NETS
from neurospice.netlist_gen.pcb.geometry import Box, Label, Placed, around, load_footprint, snapped, snapped_up
from neurospice.netlist_gen.pcb.placing import LINE, Tile, joined
from neurospice.netlist_gen.pcb.tiles import Tiles

HOLE, FIDUCIAL = "MountingHole:MountingHole_3.2mm_M3", "Fiducial:Fiducial_1mm_Mask2mm"
# From the edges to the tiles at the sides, to a header's body, and to a hole's centre.
LEAST_MARGIN, HEADER_MARGIN, HOLE_MARGIN = 3.2, 1.2, 4.0
# Each rail runs down one side margin, in thin inner copper. This many millimetres for each ampere keep it cool.
MARGIN_PER_AMP = 5.0
# What a hole and a fiducial take at each end of the top and bottom edges.
CORNER = 12.0
# Between tiles, at least; and at most, where a row has room to spare.
GAP, MOST_GAP = 1.2, 6.0
# Costs are in millimetres of track. The longest summing node sets the board's speed, so each one's length is squared.
SQUARED_SUMMING_COST, AREA_COST = 0.5, 0.6
OVERSIZE_COST = 1000.0  # of losing the fab's flat price
ASPECT = 1.25  # of the board that costs least
MOVES_PER_TILE, LEAST_MOVES = 3000, 150_000


@dataclass(frozen=True)
class Floorplan:
    """The board reaches from (0, 0) to (width, height). `rows` has each row's top and the line of its ICs."""

    width: float
    height: float
    margin: float  # at the left and right
    parts: Sequence[Placed]
    labels: Sequence[Label]
    rows: Sequence[tuple[float, float]]


class Nets(NamedTuple):
    """Those that run between tiles."""

    starts: Indices  # for each net, where its entries start
    tiles: Indices  # for each entry, a tile that the net reaches
    reaches: Array  # and the box of its pads there
    costs: Array  # of a millimetre of each net
    squared_costs: Array


class _Puzzle(NamedTuple):
    """The two edges with connectors follow the tiles, as tiles that stay in the middle of their edges."""

    boxes: Array  # of each tile
    nets: Nets
    gap: float
    least_width: float
    edges_width: float
    edges_height: float


def plan_floor(
    tiles: Tiles, summing_nodes: Collection[str], amps: float, title: Sequence[str], spread: float
) -> Floorplan:
    """`amps` is the current in each rail."""
    margin = max(LEAST_MARGIN, snapped_up(MARGIN_PER_AMP * amps))
    caption = caption_of(title)
    if tiles.by_title.parts:
        box = tiles.by_title.box
        over = tiles.by_title.moved(-snapped(box.left), -snapped_up(box.bottom + LINE))
        caption = Tile(over.parts, (*over.labels, *caption.labels))
    above, below = list(tiles.top), list(tiles.bottom)
    min(above, below, key=lambda edge: sum(tile.box.width for tile in edge)).append(caption)
    top, bottom = along_edge(above, 1), along_edge(below, -1)
    gap = GAP + 2 * spread
    top_depth = max(top.box.bottom if above else 0.0, 2 * HOLE_MARGIN) + gap
    bottom_depth = max(-bottom.box.top if below else 0.0, 2 * HOLE_MARGIN) + gap
    longest_edge = max(edge.box.width for edge, own in ((top, above), (bottom, below)) if own)
    least_width = longest_edge + 2 * (CORNER - margin)
    nets = nets_between([*tiles.circuit, top, bottom], summing_nodes)
    boxes = np.array([tile.box for tile in tiles.circuit])
    puzzle = _Puzzle(boxes, nets, gap, least_width, 2 * margin, top_depth + bottom_depth)
    count = len(tiles.circuit)
    area = np.sum((boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1]))
    order, limit = _anneal(puzzle, (1.5 * ASPECT * area) ** 0.5, max(LEAST_MOVES, MOVES_PER_TILE * count))
    places = np.zeros((count + 2, 2))
    inner_width, inner_height = _fill_rows(puzzle, order, limit, places)
    width, height = snapped_up(inner_width + 2 * margin), snapped_up(top_depth + inner_height + bottom_depth)
    placed = [
        tile.moved(snapped(x + margin), snapped(y + top_depth))
        for tile, (x, y) in zip(tiles.circuit, places.tolist(), strict=False)
    ]
    rows: dict[float, float] = {}
    for tile, y in zip(placed, places[:, 1].tolist(), strict=False):
        line = snapped(y + top_depth)
        rows[line] = min(rows.get(line, line), tile.box.top - gap / 2)
    placed += [top.moved(snapped(width / 2), 0.0), bottom.moved(snapped(width / 2), height)]
    parts = [*(part for tile in placed for part in tile.parts), *mechanics(width, height)]
    labels = [label for tile in placed for label in tile.labels]
    return Floorplan(width, height, margin, parts, labels, [(rows[line], line) for line in sorted(rows)])


def caption_of(title: Sequence[str]) -> Tile:
    return Tile((), tuple(Label(line, 0.0, k * LINE, (1, 0)) for k, line in enumerate(title)))


def along_edge(tiles: Sequence[Tile], inward: int) -> Tile:
    """Side by side along an edge, about its middle."""
    x, placed = -sum(tile.box.width + 2 * GAP for tile in tiles) / 2 + GAP, []
    for tile in tiles:
        outside = tile.box.top if inward > 0 else -tile.box.bottom
        placed.append(tile.moved(snapped(x - tile.box.left), inward * snapped_up(HEADER_MARGIN - outside)))
        x += tile.box.width + 2 * GAP
    return joined(placed)


def mechanics(width: float, height: float) -> list[Placed]:
    """Four holes, and three fiducials, so that a machine cannot take the board for turned round."""
    corners = [(x, y) for y in (HOLE_MARGIN, height - HOLE_MARGIN) for x in (HOLE_MARGIN, width - HOLE_MARGIN)]
    holes = [Placed(f"H{k}", load_footprint(HOLE), x, y) for k, (x, y) in enumerate(corners, 1)]
    inset = CORNER - HOLE_MARGIN - 2.0
    marks = [(x + inset if x < width / 2 else x - inset, y) for x, y in corners[:3]]
    return [*holes, *(Placed(f"FID{k}", load_footprint(FIDUCIAL), x, y) for k, (x, y) in enumerate(marks, 1))]


def nets_between(tiles: Sequence[Tile], summing_nodes: Collection[str]) -> Nets:
    pads: dict[str, dict[int, list[Box]]] = {}
    for k, tile in enumerate(tiles):
        for pad in (pad for part in tile.parts for pad in part.pads):
            if pad.net and pad.net not in SUPPLY_NETS:
                pads.setdefault(pad.net, {}).setdefault(k, []).append(pad.box)
    shared = {net: own for net, own in sorted(pads.items()) if len(own) > 1}
    # A net that reaches many tiles is longer than half its outline, by about the root of their number.
    costs = [max(1.0, (len(own) / 3) ** 0.5) for own in shared.values()]
    return Nets(
        np.cumsum([0, *map(len, shared.values())]),
        np.array([k for own in shared.values() for k in own], dtype=np.int64),
        np.array([around(boxes) for own in shared.values() for boxes in own.values()]).reshape(-1, 4),
        np.array(costs, dtype=float),
        np.array([SQUARED_SUMMING_COST * (net in summing_nodes) for net in shared], dtype=float),
    )


@jit
def _fill_rows(puzzle: _Puzzle, order: Indices, limit: float, places: Array) -> tuple[float, float]:
    """Sets each tile's place, and gives the size of them all. Rows run to and fro, so neighbours in order stay near."""
    boxes, gap, count = puzzle.boxes, puzzle.gap, len(order)
    ends, lengths = np.empty(count, np.int64), np.empty(count)
    rows, length = 0, -gap
    for k in range(count):
        own = boxes[order[k], 2] - boxes[order[k], 0] + gap
        if length > 0 and length + own > limit:
            rows, length = rows + 1, -gap
        length += own
        ends[rows], lengths[rows] = k + 1, length
    width, y, first = max(lengths[: rows + 1].max(), puzzle.least_width), 0.0, 0
    for row in range(rows + 1):
        up = down = 0.0
        for k in range(first, ends[row]):
            up, down = max(up, -boxes[order[k], 1]), max(down, boxes[order[k], 3])
        spacing = min(gap + (width - lengths[row]) / max(ends[row] - first - 1, 1), max(gap, MOST_GAP))
        x = 0.0
        for k in range(first, ends[row]):
            left, right = boxes[order[k], 0], boxes[order[k], 2]
            places[order[k], 0] = width - x - right if row % 2 else x - left
            places[order[k], 1] = y + up
            x += right - left + spacing
        y, first = y + up + down + gap, ends[row]
    places[count, 0], places[count, 1] = width / 2, -puzzle.edges_height / 2
    places[count + 1, 0], places[count + 1, 1] = width / 2, y + puzzle.edges_height / 2
    return width, y - gap


@jit
def _cost(puzzle: _Puzzle, order: Indices, limit: float, places: Array) -> float:
    width, height = _fill_rows(puzzle, order, limit, places)
    outline = outline_cost(width + puzzle.edges_width, height + puzzle.edges_height, puzzle.edges_width)
    return outline + wiring_cost(puzzle.nets, places)


@jit
def outline_cost(width: float, height: float, margins: float) -> float:
    """By the area of a board with the preferred aspect, which is more than the area of any other."""
    area = (width - margins + ASPECT * height) ** 2 / (4 * ASPECT)
    return AREA_COST * area + (OVERSIZE_COST if max(width, height) > CHEAP_SIZE else 0.0)


@jit
def wiring_cost(nets: Nets, places: Array) -> float:
    total = 0.0
    for net in range(len(nets.costs)):
        left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
        for k in range(nets.starts[net], nets.starts[net + 1]):
            x, y = places[nets.tiles[k], 0], places[nets.tiles[k], 1]
            left, top = min(left, x + nets.reaches[k, 0]), min(top, y + nets.reaches[k, 1])
            right, bottom = max(right, x + nets.reaches[k, 2]), max(bottom, y + nets.reaches[k, 3])
        length = right - left + bottom - top
        total += nets.costs[net] * length + nets.squared_costs[net] * length**2
    return total


@jit
def _anneal(puzzle: _Puzzle, limit: float, moves: int) -> tuple[Indices, float]:
    """The order of the tiles and the longest row, from a guess. The power connector's tile stays first."""
    np.random.seed(0)  # numba's own generator, which numpy's does not share
    count = len(puzzle.boxes)
    order, places = np.arange(count), np.zeros((count + 2, 2))
    cost = _cost(puzzle, order, limit, places)
    best, best_order, best_limit, start = cost, order, limit, cost / count
    for move in range(moves if count > 1 else 0):
        tried, tried_limit = order.copy(), limit
        one, other, kind = np.random.randint(1, count), np.random.randint(1, count), np.random.randint(10)
        if kind == 0:
            tried_limit *= 0.85 + 0.3 * np.random.random()
        elif kind < 7:
            tried[one], tried[other] = order[other], order[one]
        else:
            way = 1 if one < other else -1
            for k in range(one, other, way):  # a slice here would take seconds to compile
                tried[k] = order[k + way]
            tried[other] = order[one]
        tried_cost = _cost(puzzle, tried, tried_limit, places)
        if tried_cost < cost + start * (1 - move / moves) ** 3 * np.random.random():
            order, limit, cost = tried, tried_limit, tried_cost
            if cost < best:
                best, best_order, best_limit = cost, order, limit
    return best_order, best_limit
