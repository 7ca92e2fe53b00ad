"""Open pads for retuning, where a changed weight or limit is likely to need one.

A weight that is one resistor only by luck gets a place for a second one beside it. A constant that is near 0 gets a
place for the other sign.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from neurospice.netlist_gen.opamp.board import GROUND, POSITIVE_RAIL, Board, Cell, Part
from neurospice.netlist_gen.opamp.cells.difference import Difference
from neurospice.netlist_gen.opamp.impedances import Size
from neurospice.netlist_gen.opamp.pads import MOST_WEIGHTS, limits_signal, weights_of
from neurospice.netlist_gen.opamp.values import MOST_OHMS

# Half a step of E192: a weight that may be off by more can take any new value with one resistor.
ONE_WILL_DO = 0.006
# A constant with a smaller gain than this may change its sign when a signal of full scale changes by a fifth.
SMALL_CONSTANT = 0.25
# Pads cost area. A board gets no more than these, and gives them to the weights that need them most.
MOST_TRIMS, MOST_CONSTANTS = 16, 8

Way = tuple[str, str]  # a net, and the summing node that a resistor joins it to


def spare_pads(board: Board, sizes: Mapping[str, Size]) -> Board:
    if len(weights_of(board)) > MOST_WEIGHTS:
        return board
    wanted = [*_trims(board, sizes), *_constants(board)]
    first = 1 + max(int(part.reference[1:]) for part in (*board.parts, *board.unfitted) if part.kind == "resistor")
    pads = (replace(part, reference=f"R{k}", value=MOST_OHMS, fitted=False) for k, part in enumerate(wanted, first))
    # Any cell may come to read a copy of the reference.
    cells = sorted(board.cells, key=lambda cell: board.origin(cell.output) != board.reference)
    return replace(board, unfitted=(*board.unfitted, *pads), cells=tuple(cells))


def _trims(board: Board, sizes: Mapping[str, Size]) -> list[Part]:
    """Only where the weights' slack is known, as a controller's is."""
    singles = [
        (sizes[cell.output].slack.get(board.origin(feed.source), 1.0), feed.resistors[0])
        for cell in board.cells
        for feed in cell.feeds
        if cell.output in sizes and len(feed.resistors) == 1 and not board.is_limit(feed)
    ]
    chosen = {name for slack, name in sorted(singles)[:MOST_TRIMS] if slack < ONE_WILL_DO}
    return [replace(part, role="trim") for part in board.parts if part.name in chosen]


def _constants(board: Board) -> list[Part]:
    """For the limiters first, since a limit is a constant there. A cell of one signal can use that signal's."""
    constants, found = {GROUND, POSITIVE_RAIL, board.reference}, []
    for cell in (cell for cell in board.cells if cell.sums or cell.is_state):
        if sum(board.origin(feed.source) not in constants for feed in cell.feeds) > 1:
            for gain, ways in _missing_signs(cell, board):
                if gain < SMALL_CONSTANT and (gain or limits_signal(cell)):
                    found += [(not limits_signal(cell), gain, cell.feeds[0].resistors[0], way) for way in ways]
    return [
        replace(board.named[beside], role="input", nets={"1": net, "2": node})
        for _, _, beside, (net, node) in sorted(found)[:MOST_CONSTANTS]
    ]


def _missing_signs(cell: Cell, board: Board) -> Iterator[tuple[float, list[Way]]]:
    """For each constant, the size of its gain, and the ways in for the signs that have no resistor."""
    gains = board.feed_gains[cell.output]
    if cell.is_state:  # only the ratios of its weights matter at rest
        largest = max(abs(gain) for _, gain in gains)
        gains = [(net, gain / largest) for net, gain in gains]
    wired = {(feed.source, board.named[feed.resistors[0]].nets["2"]) for feed in cell.feeds}
    if isinstance(cell, Difference):  # either rail, on either input
        for rail in (POSITIVE_RAIL, GROUND) if cell.plus else ():
            yield abs(dict(gains).get(rail, 0.0)), [(rail, node) for node in cell.nodes if (rail, node) not in wired]
    elif board.reference:  # the reference, or its inverter
        signs = {board.reference: 1} | {
            c.output: c.sign for c in board.cells if board.origin(c.output) == board.reference
        }
        nets = {sign: net for net, sign in reversed(signs.items())}
        node = board.named[cell.feeds[0].resistors[0]].nets["2"]
        missing = nets.keys() - {signs.get(net) for net, _ in wired}
        yield abs(sum(signs.get(net, 0) * gain for net, gain in gains)), [(nets[sign], node) for sign in missing]
