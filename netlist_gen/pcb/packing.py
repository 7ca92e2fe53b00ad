"""A floor plan in which the tiles interlock, for a board on one supply, whose planes need no rows.

The tiles are dropped one after another against the top edge, each where it gets furthest. Annealing chooses their
order, how each is folded, where each leans, and the board's width.
"""

from collections.abc import Collection, Sequence
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from neurospice.common.arrays import Array, Indices
from neurospice.common.jit import jit
from neurospice.netlist_gen.kicad.rules import GRID
from neurospice.netlist_gen.pcb.floorplan import (
    ASPECT,
    CORNER,
    GAP,
    Floorplan,
    Nets,
    along_edge,
    caption_of,
    mechanics,
    nets_between,
    outline_cost,
    wiring_cost,
)
from neurospice.netlist_gen.pcb.geometry import snapped, snapped_up
from neurospice.netlist_gen.pcb.placing import Tile
from neurospice.netlist_gen.pcb.tiles import Tiles

# A tile's outline is known in strips of this width.
STRIP = 2 * GRID
# From the board's edge to a tile's outline.
MARGIN = 2 * STRIP
CORNER_STRIPS, MARGIN_STRIPS = ceil(CORNER / STRIP), round(MARGIN / STRIP)
# A tile gives up this share of a millimetre in depth for each that it gets nearer to where it leans.
LEANING = 0.1
MOVES_PER_TILE = 3000
# The share of the board that the tiles' boxes are first guessed to fill.
FIRST_FILL = 0.6


class _Puzzle(NamedTuple):
    """The tiles are the top edge, the bottom edge, the power connector's, and then the rest."""

    tops: Array  # by fold, tile and strip
    bottoms: Array
    strips: Indices  # by fold and tile
    corner: Array  # how deep a hole and a fiducial reach, in each strip from the corner
    reaches: Array  # by fold: those of the nets
    nets: Nets


class _Choice(NamedTuple):
    order: Indices
    folds: Indices
    leanings: Array  # each tile's, as a share of the width


def pack_floor(
    folded: Sequence[Tiles], summing_nodes: Collection[str], title: Sequence[str], spread: float
) -> Floorplan:
    """`folded` has the same tiles with their columns folded in several ways."""
    first, clearance = folded[0], GAP / 2 + spread
    edges, extras = [along_edge(first.top, 1), along_edge(first.bottom, -1)], [first.by_title, caption_of(title)]
    tiles = [[_from_left(tile, clearance) for tile in (*edges, *each.circuit, *extras)] for each in folded]
    outlines = [[_outline(tile, clearance) for tile in own] for own in tiles]
    strips = np.array([[len(top) for top, _ in own] for own in outlines])
    tops, bottoms = np.full((*strips.shape, strips.max()), np.inf), np.full((*strips.shape, strips.max()), -np.inf)
    for (fold, k), count in np.ndenumerate(strips):
        tops[fold, k, :count], bottoms[fold, k, :count] = outlines[fold][k]
    near = Tile(tuple(part for part in mechanics(4 * CORNER, 4 * CORNER) if max(part.x, part.y) < CORNER))
    nets = [nets_between(own, summing_nodes) for own in tiles]
    puzzle = _Puzzle(tops, bottoms, strips, _outline(near, 0.0)[1], np.array([each.reaches for each in nets]), nets[0])
    area = sum(tile.box.width * tile.box.height for tile in tiles[0] if tile.parts)
    least = max(strips[0, :2].max() + 2 * CORNER_STRIPS, strips.max() + 2 * MARGIN_STRIPS)
    guess, count = max(least, round((ASPECT * area / FIRST_FILL) ** 0.5 / STRIP)), len(tiles[0])
    choice, across = _anneal(puzzle, int(guess), MOVES_PER_TILE * count)
    places = np.zeros((count, 2))
    width, height = snapped(across * STRIP), snapped(_drop_all(puzzle, choice, across, places))
    placed = [tiles[choice.folds[k]][k].moved(snapped(x), snapped(y)) for k, (x, y) in enumerate(places.tolist())]
    parts = [*(part for tile in placed for part in tile.parts), *mechanics(width, height)]
    return Floorplan(width, height, MARGIN, parts, [label for tile in placed for label in tile.labels], [])


def _from_left(tile: Tile, clearance: float) -> Tile:
    return tile.moved(snapped_up(clearance - tile.box.left), 0.0) if tile.boxes else tile


def _outline(tile: Tile, clearance: float) -> tuple[Array, Array]:
    """Its top and bottom in each strip."""
    count = ceil((tile.box.right + clearance) / STRIP) if tile.boxes else 0
    top, bottom = np.full(count, np.inf), np.full(count, -np.inf)
    for box in (box.grown(clearance) for box in tile.boxes):
        own = slice(max(floor(box.left / STRIP), 0), ceil(box.right / STRIP))
        top[own], bottom[own] = (
            np.minimum(top[own], -snapped_up(-box.top)),
            np.maximum(bottom[own], snapped_up(box.bottom)),
        )
    return top, bottom


@jit
def _drop(puzzle: _Puzzle, choice: _Choice, tile: int, skyline: Array) -> tuple[int, float]:
    """Its first strip and its depth, which is infinite if it is too wide."""
    tops, count = puzzle.tops[choice.folds[tile], tile], puzzle.strips[choice.folds[tile], tile]
    first = CORNER_STRIPS if tile < 2 else MARGIN_STRIPS
    last = len(skyline) - first - count
    leaning, best, depth, least = first + choice.leanings[tile] * (last - first), first, np.inf, np.inf
    for start in range(first, (min(first, last) if tile == 2 else last) + 1):
        y, penalty = 0.0 if tile < 2 else -np.inf, LEANING * STRIP * abs(start - leaning)
        for k in range(count if tile else 0):
            y = max(y, skyline[start + k] - tops[k])
            if y + penalty >= least:
                break
        if y + penalty < least:
            best, depth, least = start, y, y + penalty
    return best, depth


@jit
def _drop_all(puzzle: _Puzzle, choice: _Choice, across: int, places: Array) -> float:
    """Sets each tile's place, and gives the board's height. The bottom edge comes last."""
    skyline, corner = np.full(across, MARGIN), puzzle.corner
    for k in range(len(corner)):
        skyline[k] = skyline[across - 1 - k] = max(MARGIN, corner[k])
    for tile in choice.order:
        start, depth = _drop(puzzle, choice, tile, skyline)
        if depth == np.inf:
            return depth
        places[tile, 0], places[tile, 1] = start * STRIP, depth
        fold = choice.folds[tile]
        for k in range(puzzle.strips[fold, tile] if tile != 1 else 0):
            skyline[start + k] = max(skyline[start + k], depth + puzzle.bottoms[fold, tile, k])
    for k in range(across):
        inset = min(k, across - 1 - k)
        places[1, 1] = max(places[1, 1], skyline[k] + max(MARGIN, corner[inset] if inset < len(corner) else 0.0))
    return places[1, 1]


@jit
def _cost(puzzle: _Puzzle, choice: _Choice, across: int, places: Array) -> float:
    height, nets = _drop_all(puzzle, choice, across, places), puzzle.nets
    if height == np.inf:
        return height
    for k in range(len(nets.tiles)):
        for side in range(4):
            nets.reaches[k, side] = puzzle.reaches[choice.folds[nets.tiles[k]], k, side]
    return outline_cost(across * STRIP, height, 0.0) + wiring_cost(nets, places)


@jit
def _anneal(puzzle: _Puzzle, across: int, moves: int) -> tuple[_Choice, int]:
    np.random.seed(0)  # numba's own generator, which numpy's does not share
    folds, count = puzzle.strips.shape
    choice, places = _Choice(np.arange(count), np.zeros(count, np.int64), np.full(count, 0.5)), np.zeros((count, 2))
    for k in range(1, count):
        choice.order[k] = k + 1 if k + 1 < count else 1
    cost = _cost(puzzle, choice, across, places)
    best, best_choice, best_across, start = cost, choice, across, cost / count
    for move in range(moves):
        tried, tried_across = _Choice(choice.order.copy(), choice.folds.copy(), choice.leanings.copy()), across
        one, other, kind = np.random.randint(1, count - 1), np.random.randint(1, count - 1), np.random.randint(6)
        if kind == 0:
            tried_across = max(2 * CORNER_STRIPS, across + np.random.randint(-4, 5))
        elif kind == 1:
            tried.folds[choice.order[one]] = np.random.randint(0, folds)
        elif kind < 4:
            tried.leanings[np.random.randint(0, count)] = min(max(1.4 * np.random.random() - 0.2, 0.0), 1.0)
        else:
            tried.order[one], tried.order[other] = choice.order[other], choice.order[one]
        tried_cost = _cost(puzzle, tried, tried_across, places)
        if tried_cost < cost + start * (1 - move / moves) ** 3 * np.random.random():
            choice, across, cost = tried, tried_across, tried_cost
            if cost < best:
                best, best_choice, best_across = cost, choice, across
    return best_choice, best_across
