"""The most resistance that may drive each analog input: the volts that its current drops there are errors."""

from collections.abc import Mapping
from math import floor, log10

import numpy as np

from neurospice.analysis.case import Case
from neurospice.analysis.converters import Converter
from neurospice.common.arrays import Array
from neurospice.netlist_gen.opamp.board import Board, Pin, pin_volts
from neurospice.netlist_gen.opamp.equations import Equations
from neurospice.netlist_gen.opamp.power import net_amps
from neurospice.netlist_gen.target import DRIVER_SHARE

# Before a buffer a drop must be lost among the other errors: a share of the tolerance, or of the buffer's offset.
BUFFERED_SHARE, OFFSET_SHARE = 1e-3, 0.1
# Any converter or sensor amplifier can drive a pin from the first. Past the second, a wire picks up too much noise.
EASY_OHMS, MOST_OHMS = 100.0, 1e4
# The share of the settling time by which a driver may delay its pin.
DELAY_SHARE = 0.01


def source_resistances(
    board: Board,
    case: Case,
    samples: Mapping[str, Array],
    needs: Mapping[str, Converter] | None = None,
    settling_time: float | None = None,
) -> dict[str, float]:
    """By pin, rounded down to two digits. `samples` has values of the pins and states over the ranges."""
    pins = board.analog_inputs
    farads = board.node_farads + max((pin.load_capacitance for pin in pins), default=0.0)
    most = (
        min(max(DELAY_SHARE * settling_time / farads, EASY_OHMS), MOST_OHMS) if settling_time and farads else MOST_OHMS
    )
    # On one supply a pin's resistors end at nodes that move, and on two at ground.
    drawn = net_amps(board, Equations(board, case.design.system).volts(samples)) if board.supply.single else {}
    found = {}
    for pin in pins:
        volts = _costly_drop(pin, len(pins), case, needs[pin.name] if needs else None)
        amps = np.abs(drawn.get(pin.name, pin_volts(pin, np.array([pin.lowest, pin.highest])) / pin.load)).max()
        if pin.buffered:
            volts, amps = max(BUFFERED_SHARE * volts, OFFSET_SHARE * board.opamp.offset), amps + board.opamp.bias
        else:
            volts *= DRIVER_SHARE
        found[pin.name] = rounded_down(volts / amps if volts < most * amps else most)
    return found


def rounded_down(ohms: float) -> float:
    """To two digits."""
    power = floor(log10(ohms)) - 1
    return float(f"{floor(ohms / 10.0**power + 1e-9)}e{power}")


def _costly_drop(pin: Pin, count: int, case: Case, converter: Converter | None) -> float:
    """The volts that cost the whole tolerance, if each of `count` pins is off by as much. Unlike noise, they add up.

    A pin's bits say how far it moved the answer in the runs. It is taken to move it at least in proportion.
    """
    problem, gain = case.design.problem, abs(pin.volts_per_unit)
    if problem.resolution and problem.flag_output and pin.signal == problem.tied_input:
        return gain * problem.resolution  # two that nearly tie drop the same way, so their gap loses one drop at most
    share = min(case.tolerance / 2, np.sqrt(1 + count) / 2**converter.bits if converter else 1.0)
    return gain * (pin.highest - pin.lowest) * share / count
