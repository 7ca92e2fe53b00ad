"""The crossbar of a dense stage on one supply: a column for each cell, and a row for each signal that they read.

In tiles of their own, each signal would wander among its readers through more copper than its amplifier can drive.
Here it crosses the columns above the ICs in one straight track, and those below them in another. A column has the
resistors of both its amplifier's inputs. One summing node runs beside them, and the other between their pads.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from neurospice.netlist_gen.kicad.rules import GRID
from neurospice.netlist_gen.opamp.board import Board, Part
from neurospice.netlist_gen.opamp.bom import Component, natural
from neurospice.netlist_gen.pcb.geometry import Label, Placed, load_footprint, snapped, snapped_up
from neurospice.netlist_gen.pcb.placing import LINE, Tile, centred, facing, joined, pin_of, place_of

# A stage is dense if it has this many cells of this many parts.
DENSE = 24
# Between the columns of neighbouring ICs, for the vias to the sources' tracks.
VIA_ROOM = 5 * GRID
# A crossbar that would be this many times as wide as high is cut into shorter ones.
MOST_ASPECT = 2.0
# The rows next to the ICs are left to the parts at their outputs.
OWN_ROWS = 4
UP, DOWN = -1, 1


class _Cell(NamedTuple):
    """Its parts, from the top down."""

    unit: Part
    way: int
    members: Sequence[Component]
    sources: Sequence[str]  # of each member; empty for one at the cell's own output, which lies next to the IC


def cell_sizes(board: Board) -> Counter[str]:
    """The number of each cell's parts."""
    return Counter(part.signal for part in board.parts if part.signal)


def dense_cells(board: Board) -> set[str]:
    large = {signal for signal, parts in cell_sizes(board).items() if parts >= DENSE}
    return large if board.supply.single and len(large) >= DENSE else set()


def crossbars(
    ics: Sequence[Component],
    served: Mapping[str, Sequence[Component]],
    decoupling: Mapping[str, Sequence[Component]],
    spread: float,
) -> list[Tile]:
    """`served` has the parts of each amplifier. A quad feeds both ways, and smaller ICs lie in pairs."""
    if not ics:
        return []
    share = 1 if len(ics[0].units) > 2 else 2
    cells = {
        ic.reference: [_cell(unit, served[unit.name], _way(ic, unit, k)) for unit in ic.units if unit.name in served]
        for k, ic in enumerate(ics)
    }
    rows: dict[str, list[int]] = {}
    for way in (UP, DOWN):
        rows |= _aligned([cell for own in cells.values() for cell in own if cell.way == way], way)
    tiles = [_ic_tile(ic, cells[ic.reference], decoupling[ic.reference], rows, spread) for ic in ics]
    sites = [joined(tiles[k : k + share]) for k in range(0, len(tiles), share)]
    whole = joined(sites).box
    pitch = snapped_up(whole.width + VIA_ROOM + 2 * spread)
    length = ceil(len(sites) / ceil((len(sites) * pitch / whole.height / MOST_ASPECT) ** 0.5))
    return [
        joined([site.moved(k * pitch, 0.0) for k, site in enumerate(sites[first : first + length])])
        for first in range(0, len(sites), length)
    ]


def _way(ic: Component, unit: Part, number: int) -> int:
    is_upper = pin_of(ic, unit, "in-")[1] < 0 if len(ic.units) > 2 else number % 2 == 0
    return UP if is_upper else DOWN


def _cell(unit: Part, served: Sequence[Component], way: int) -> _Cell:
    def source(member: Component) -> str:
        nets = {*member.pads.values()} - {unit.nets["in-"], unit.nets["in+"]}
        return "" if nets & {unit.nets["out"], unit.signal} else min(nets, default="")

    members = sorted(served, key=lambda each: (bool(source(each)) == (way == DOWN), natural(source(each))))
    return _Cell(unit, way, members, [*map(source, members)])


def _lines(member: Component) -> int:
    return ceil(load_footprint(member.footprint).courtyard.height / LINE)


def _aligned(cells: Sequence[_Cell], way: int) -> dict[str, list[int]]:
    """By amplifier: how many rows lie between each of its parts and the ICs.

    The sources share the longest column's rows by their need. Each part lies as near to its source's as the order of
    its own column allows.
    """
    need = Counter(source for cell in cells for source in cell.sources if source)
    most = max((sum(map(_lines, cell.members)) for cell in cells), default=0)
    outwards, rows = slice(None, None, way), {}
    order = sorted(need, key=natural)[outwards]
    shares = np.array([need[source] for source in order])
    middles = (np.cumsum(shares) - shares / 2) / shares.sum()
    source_rows = dict(zip(order, np.floor(OWN_ROWS + (most - OWN_ROWS) * middles), strict=True))
    for cell in cells:
        # A small cell only shares an IC with the stage, and its summing nodes can stay short.
        wanted = source_rows if len(cell.members) >= DENSE else {}
        lines = np.array([_lines(member) for member in cell.members[outwards]])
        packed = np.cumsum(lines) - lines
        gaps = isotonic_regression([wanted.get(source, 0) for source in cell.sources[outwards]] - packed).x
        rows[cell.unit.name] = (packed + gaps.clip(0, most - lines.sum()).round().astype(int))[outwards].tolist()
    return rows


def _ic_tile(
    component: Component,
    cells: Sequence[_Cell],
    decoupling: Sequence[Component],
    rows: Mapping[str, Sequence[int]],
    spread: float,
) -> Tile:
    """The columns start past the IC's ends, so that their designators fit between them."""
    ic, (capacitor,) = centred(component), decoupling
    body, (x, y) = ic.courtyard, place_of(ic, capacitor.pads[1])
    side, start = 1 if x > 0 else -1, snapped_up(body.bottom + GRID)
    reach = max(body.right, Label("R0000", 0.0, 0.0).box.width)
    beside = _beside(capacitor, [capacitor.pads[1]], side, reach, snapped(y))
    parts = [
        replace(ic, label=Label(ic.reference, -side * body.right, 0.0, (-side, 0))),
        replace(beside, serves=ic.reference, label=Label(beside.reference, beside.x, beside.y + LINE)),
    ]
    labels = []
    for cell in cells:
        side = 1 if pin_of(component, cell.unit, "in-")[0] > 0 else -1
        column = Tile(tuple(_column(cell, rows[cell.unit.name], side, reach, start, spread)))
        box, parts = column.box, [*parts, *column.parts]
        end = (box.top if cell.way == UP else box.bottom) + cell.way * 0.6 * LINE
        heading = Label(cell.unit.signal, box.right if side > 0 else box.left, end, (-side, 0))
        labels += [heading] if heading.text and heading.box.width < abs(heading.x) else []
    tile = Tile(tuple(parts), tuple(labels))
    return tile if len(component.units) > 2 else tile.moved(0.0, cells[0].way * start)


def _column(cell: _Cell, rows: Sequence[int], side: int, reach: float, start: float, spread: float) -> Iterator[Placed]:
    inner_nets = [cell.unit.nets[pin] for pin in ("in-", "in+", "out")]
    for member, row in zip(cell.members, rows, strict=True):
        y = cell.way * snapped(start + (row + _lines(member) / 2) * (LINE + spread) - spread / 2)
        placed = _beside(member, inner_nets, side, reach, y)
        edge = placed.courtyard.left if side > 0 else placed.courtyard.right
        yield replace(placed, label=Label(member.reference, edge, y, (-side, 0)))


def _beside(member: Component, inner_nets: Sequence[str], side: int, reach: float, y: float) -> Placed:
    placed = facing(member, inner_nets, -side)
    return placed.moved(side * snapped_up(reach + GRID / 2 + placed.courtyard.width / 2), y)
