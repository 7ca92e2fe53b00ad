"""The pads of the resistors that set a board's weights. Each holds a resistor, or is left open."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from neurospice.netlist_gen.opamp.board import GROUND, Board, Cell, Feed, Part, Pin
from neurospice.netlist_gen.opamp.catalogue import least_ohms, resistor_size, tolerance_on_sale
from neurospice.netlist_gen.opamp.cells.difference import Difference, RailCell
from neurospice.netlist_gen.opamp.cells.difference_integrator import DifferenceIntegrator
from neurospice.netlist_gen.opamp.cells.standby import Standby
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.values import MOST_OHMS, nearest, resistors

# A linear program of more weights takes seconds, and a fit needs hundreds of those.
MOST_WEIGHTS = 400

Ohms = Mapping[str, float]  # by pad; infinite where it is open


class Weight(NamedTuple):
    """Pads in parallel."""

    pads: tuple[str, ...]
    is_needed: bool = True  # such as to close an amplifier's loop, or to hold its input
    largest: float = 0.0  # the siemens of its cell's largest feed


def limits_signal(cell: Cell) -> bool:
    return cell.cuts_off or (isinstance(cell, RailCell) and bool(cell.bounding))


def opened(board: Board) -> Board:
    """With the open pads of weights among the parts, as infinite resistors."""
    pads = [part for part in board.unfitted if part.kind == "resistor" and _is_in_weight(part, board)]
    board = replace(
        board,
        parts=(*board.parts, *(replace(part, value=inf) for part in pads)),
        unfitted=tuple(part for part in board.unfitted if part not in pads),
    )
    cells = {cell.output: cell for cell in board.cells}
    for part in pads:
        cells[part.signal] = _with_pad(cells[part.signal], part, board)
    return replace(board, cells=tuple(cells.values()))


def _is_in_weight(part: Part, board: Board) -> bool:
    return part.signal in board.drivers and part.role in ("input", "trim", "feedback")


def _with_pad(cell: Cell, pad: Part, board: Board) -> Cell:
    def is_beside(names: tuple[str, ...]) -> bool:
        return bool(names) and board.named[names[0]].nets == pad.nets

    if is_beside(cell.feedback):
        return replace(cell, feedback=(*cell.feedback, pad.name))
    feeds = [replace(f, resistors=(*f.resistors, pad.name)) if is_beside(f.resistors) else f for f in cell.feeds]
    if not any(is_beside(feed.resistors) for feed in feeds):
        feeds.append(Feed(pad.nets["1"], (pad.name,)))
    return _with_feeds(cell, feeds, board)


def _with_feeds(cell: Cell, feeds: list[Feed], board: Board) -> Cell:
    if not isinstance(cell, Difference):
        return replace(cell, feeds=tuple(feeds))
    plus = [feed for feed in feeds if board.named[feed.resistors[0]].nets["2"] == cell.plus_node]
    return replace(cell, feeds=(*(feed for feed in feeds if feed not in plus), *plus), plus=tuple(plus))


def weights_of(board: Board) -> list[Weight]:
    """An inverter stays a copy, and the resistors of a state's bounds and start stay too."""
    weights = []
    for cell in (cell for cell in board.cells if not cell.copies):
        holding = max(cell.plus if isinstance(cell, Difference) else (), key=board.transconductance, default=None)
        largest = max(map(board.transconductance, cell.feeds), default=0.0)
        weights += [Weight(feed.resistors, feed is holding, largest) for feed in cell.feeds if not board.is_limit(feed)]
        if cell.feeds and cell.feedback and not cell.is_state:
            weights.append(Weight(cell.feedback))
        if isinstance(cell, DifferenceIntegrator):
            weights += [Weight(feed.resistors) for feed, _ in cell.held]
        if isinstance(cell, Standby):  # its divider sets the safe move
            weights += [Weight((name,)) for name in cell.divider]
    return weights + [Weight((part.name,)) for pin in board.pins if pin.duty for part in _level_divider(pin, board)]


def _level_divider(pin: Pin, board: Board) -> list[Part]:
    """It lays the signal behind a PWM pin on the ramp."""
    return [part for part in board.parts if part.role == "share" and part.signal == board.named[pin.resistor].signal]


def with_ohms(board: Board, ohms: Ohms) -> Board:
    """An opened board with other values, which may be arrays."""
    return _with_duties(board, board.perturbed(ohms, {}))


def _with_duties(before: Board, after: Board) -> Board:
    """A PWM pin's duty follows the level that its divider makes."""

    def followed(pin: Pin) -> Pin:
        if not (duty := pin.duty):
            return pin
        shares = []
        for board in (before, after):
            siemens = {part.nets["1"]: 1 / part.value for part in _level_divider(pin, board)}
            own, total = siemens[duty.source], sum(siemens.values())
            shares.append((own / total, (total - own - siemens[GROUND]) / total))
        (share, lift), (new_share, new_lift) = shares
        offset = duty.offset + duty.gain / share * (new_lift - lift)
        return replace(pin, duty=duty._replace(gain=duty.gain * (new_share / share), offset=offset))

    return replace(after, pins=tuple(map(followed, after.pins)))


def stuffing(board: Board, weight: Weight, siemens: float, count: int, options: Options) -> Ohms | None:
    """For `count` pads of an opened board, at most two, the values that make a conductance best on real boards."""
    sold = resistors("E192" if options.may_refine else options.series)
    sold, ways = np.r_[sold[sold <= MOST_OHMS], resistors("E96")[resistors("E96") > MOST_OHMS]], []
    for pads in combinations(weight.pads, count):
        rest = siemens - board.conductance(tuple(pad for pad in weight.pads if pad not in pads))
        fitting = sold[sold >= max((least_ohms(board.named[pad], board) for pad in pads), default=0.0)]
        # The first of two takes at least a third of their current.
        for first in fitting[(fitting * rest > 1) & (fitting * rest <= 3)].tolist() if count > 1 else [inf]:
            left = rest - 1 / first
            last = float(nearest(fitting, 1 / left)) if 2 * left * fitting[-1] > 1 else inf
            ways.append(dict(zip(pads[::-1], (last, first), strict=False)))

    def mean_square(ohms: Ohms) -> float:
        parts = [board.named[pad] for pad in weight.pads]
        parts = [_bought(part, ohms[part.name], options) if part.name in ohms else part for part in parts]
        spread = sum((part.tolerance / part.value) ** 2 for part in parts) / 3
        return (sum(1 / part.value for part in parts) - siemens) ** 2 + spread

    return min(ways, key=mean_square, default=None)


def _bought(part: Part, ohms: float, options: Options) -> Part:
    """For the pad of this part. It keeps a finer grade, if its value is made in that."""
    part = replace(part, value=ohms)
    return replace(part, tolerance=tolerance_on_sale(part, min(part.tolerance, options.resistor_tolerance)))


def restuffed(board: Board, ohms: Ohms, options: Options) -> Board:
    """The same copper with other resistors. Each keeps its pad's size."""
    whole = opened(board)
    drawn = {part.name: part for part in (*board.parts, *board.unfitted)}
    for name, value in ohms.items():
        part = replace(drawn[name], size=resistor_size(drawn[name], board), fitted=isfinite(value))
        drawn[name] = _bought(part, value, options) if part.fitted else part

    def fitted(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in names if drawn[name].fitted)

    cells = []
    for cell in whole.cells:
        feeds = [replace(feed, resistors=fitted(feed.resistors)) for feed in cell.feeds if fitted(feed.resistors)]
        cells.append(replace(_with_feeds(cell, feeds, whole), feedback=fitted(cell.feedback)))
    parts, unfitted = (tuple(part for part in drawn.values() if part.fitted == side) for side in (True, False))
    changed = _with_duties(board, replace(board, parts=parts, unfitted=unfitted, cells=tuple(cells)))
    return replace(changed, cells=tuple(_reloaded(cell, board, changed) for cell in cells))


def _reloaded(cell: Cell, before: Board, after: Board) -> Cell:
    """With the current that its readers now take, on which the reach of its output depends."""
    ends = []
    for board, sign in ((before, -1), (after, 1)):
        ends += [(sign * board.conductance(feed.resistors), by) for by, feed in board.readers.get(cell.output, [])]
        ends += [] if cell.is_state else [(sign * board.conductance(board.drivers[cell.output].feedback), cell)]
    volts = after.supply.high
    if isinstance(cell, RailCell):
        sunk = sum(siemens * volts * by.node_share for siemens, by in ends if isinstance(by, Difference))
        cell = replace(cell, load=(cell.load[0] + sunk, cell.load[1] + volts * sum(g for g, _ in ends) - sunk))
    return replace(cell, peak_amps=max(cell.peak_amps + cell.peak_volts * sum(g for g, _ in ends), 0.0))
