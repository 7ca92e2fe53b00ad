"""Which inputs a board's figures hold for, and how its time and stability are known: in words, and as keys."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neurospice.circuits.design import Design
from neurospice.common.arrays import Array
from neurospice.common.units import seconds
from neurospice.compiler.ranges import stated_ranges
from neurospice.compiler.signoff import SignOff
from neurospice.netlist_gen.opamp.board import Board

# A longer input is told by its extremes. interface.json has every entry.
MOST_ENTRIES = 6
# No spread of capacitors or amplifiers makes a board this many times slower than the nominal one.
CREEPING = 5.0


def range_keys(design: Design) -> dict[str, dict[str, Any]]:
    """By signal, with an entry for each of its pins."""
    found, stated = {}, stated_ranges(design)
    for pins in (pins for pins in design.system.pins if pins.size):
        low, high = stated.get(pins.name, (pins.value, pins.value))
        beyond = design.problem.overrun().get(pins.name) if pins.name in stated else None
        found[pins.name] = {
            "lowest": low,
            "highest": high,
            "default": pins.name in design.problem.defaulted,
            "one_step": None if beyond is None else [np.minimum(low, beyond.min(0)), np.maximum(high, beyond.max(0))],
        }
    return found


def range_rows(design: Design, board: Board | None = None, *, only_in_build: bool = True) -> Iterator[tuple[str, str]]:
    ranges, stated = range_keys(design), stated_ranges(design)
    chosen = [_span(name, each["lowest"], each["highest"]) for name, each in ranges.items() if each["default"]]
    if chosen:
        same = f"--set default_range={design.settings.specification.default_range:g}"
        others = f". Other commands need {same} for it" if only_in_build else ""
        yield "default range", f"{'; '.join(chosen)}. To change that, state ranges{others}"
    if stated and (held := [name for name in ranges if name not in stated]) and not design.others:
        yield "held inputs", f"{', '.join(held)}: only as given"
    if (resolution := design.problem.resolution) and not design.problem.tied_input:
        yield "resolution", f"{resolution:g}: nothing is promised where a smaller change of one input makes a tie"
    for name, each in ranges.items():
        if each["one_step"]:
            # A retuned board keeps its pins' volts.
            ends = zip(board.bank("input", name) if board else (), *each["one_step"], strict=False)
            room = "have" if all(pin.holds(low, high) for pin, low, high in ends) else "lack"
            yield "one step", f"can leave the range, to {_span(name, *each['one_step'])}; the pins {room} room for that"


def _span(name: str, low: Array, high: Array) -> str:
    if not np.ptp(low) and not np.ptp(high):
        return f"{name} from {low[0]:.4g} to {high[0]:.4g}"
    if low.size > MOST_ENTRIES:
        return f"{name} within {low.min():.4g} to {high.max():.4g}, by entry as in interface.json"
    return "{} from [{}] to [{}]".format(name, *(", ".join(f"{value:.4g}" for value in end) for end in (low, high)))


def time_rows(signoff: SignOff) -> Iterator[tuple[str, str]]:
    if not (settling := signoff.settling):
        yield "settling time", "none was seen"
        return
    start = "the end of the reset pulse" if signoff.circuit.has_reset else "the inputs' last change"
    margins = f"{100 * (settling.parts_margin - 1):.0f} % for real parts"
    if settling.unseen_margin > 1:
        margins += f" and {100 * (settling.unseen_margin - 1):.0f} % for unseen inputs"
    promised, slowest = seconds(settling.promised), seconds(settling.slowest)
    yield "settling time", f"{promised} from {start}: {slowest} at worst in simulation, plus {margins}"
    if settling.parts_margin > CREEPING:
        yield "slow boards", "on some drawn boards the parts' errors keep the outputs creeping; the time waits for that"
    if settling.steps > 1:
        drawn = f", and the slowest again on {settling.drawn_boards} drawn boards" if settling.drawn_boards else ""
        yield "timed by", f"a search of {settling.steps} steps in ngspice{drawn}"
    proof = "proved, for nominal parts without lag or saturation: each input has one rest point, reached from any start"
    yield "stability", proof if signoff.proved_stable else "simulated, not proved"
