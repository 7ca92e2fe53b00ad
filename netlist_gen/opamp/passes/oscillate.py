"""A relaxation oscillator, and the PWM pins that compare a signal with its ramp.

A comparator charges a capacitor through a resistor, between two thresholds that its own output sets. They lie so close
together that a level on the ramp gives its duty to within 0.4 %.
"""

from collections.abc import Iterator, Mapping
from math import exp, expm1
from typing import NamedTuple

import numpy as np

from neurospice.common.errors import InputError, NetError
from neurospice.common.units import quantity
from neurospice.netlist_gen.opamp.board import ENABLE, GROUND, OSCILLATOR, Duty, Pin
from neurospice.netlist_gen.opamp.builder import Builder
from neurospice.netlist_gen.opamp.ir import ONE, SignalGraph
from neurospice.netlist_gen.opamp.options import TRACK_FARADS
from neurospice.netlist_gen.opamp.values import CAPACITORS, MOST_OHMS, MOST_TRIM_OHMS, nearest, resistors

STAGE = "pwm"
# The longer phase lasts this many time constants. With equal phases the ramp then spans a quarter of the supply.
STRIDE = 0.5
# The timing resistor, unless the capacitor would leave this span: strays would count below it, and C0G ends above it.
TIMING_OHMS, TIMING_FARADS = 5e4, (330e-12, 100e-9)
# A comparator's input follows its divider in this share of a phase, from no more than these ohms.
LAG_SHARE, MOST_DIVIDER_OHMS = 0.1, 1e5
# A phase lasts at least this many of the comparator's delays, which differ from part to part.
LEAST_DELAYS = 5.0
# Past this ratio of the phases, the ramp would be lost in the comparator's offset.
MOST_RATIO = 100.0
# A pin that is switched off reaches its safe level within about a period, through a resistor within this span.
PULL_OHMS = (2e4, 1e5)


class Oscillator(NamedTuple):
    square: str
    ramp: str
    valley: float  # as shares of the logic rail
    peak: float
    divider_ohms: float  # that can drive a comparator's input quickly enough


def add_oscillator(parts: Builder, name: str, high: float, low: float, remedy: str) -> Oscillator:
    """Its square wave is high and low for these seconds."""
    comparator, logic, options = parts.options.library.comparator, parts.logic_rail(), parts.options
    stray, shorter, longer = comparator.input_capacitance + TRACK_FARADS, min(high, low), max(high, low)
    wanted = longer / STRIDE
    farads = max(np.clip(wanted / TIMING_OHMS, *TIMING_FARADS), wanted / MOST_OHMS)
    if shorter < LEAST_DELAYS * comparator.delay * 0.999 or farads > CAPACITORS[-1] or longer > MOST_RATIO * shorter:
        phases = " and ".join(quantity(seconds, "s") for seconds in (high, low))
        raise InputError(f"the board's oscillator cannot make phases of {phases}. {remedy}")
    farads = float(nearest(CAPACITORS, float(farads)))
    loaded = farads + 2 * stray  # its own comparator's, and a modulator's
    ohms = float(nearest(resistors(options.series), wanted / loaded))
    lag = (ohms + comparator.output_resistance) * loaded
    peak = expm1(-high / lag) / expm1(-(high + low) / lag)
    valley, late = peak * exp(-low / lag), exp(comparator.delay / lag)
    # The ramp runs on past each threshold for the comparator's delay.
    upper, lower = 1 - (1 - peak) * late, valley * late
    divider_ohms = min(LAG_SHARE * shorter / stray, MOST_DIVIDER_OHMS)
    with parts.labelled(parts.stage, parts.net(name)):
        square, ramp = parts.signal, parts.net(f"{name}_ramp")
        step = upper - lower - comparator.hysteresis / options.library.logic_volts
        shares = {square: step, logic: (upper + lower - step) / 2, GROUND: 1 - (upper + lower + step) / 2}
        parts.comparator(OSCILLATOR, parts.divider(f"{name}_turn", shares, divider_ohms), ramp, square)
        parts.resistor("timing", square, ramp, ohms)
        parts.capacitor("timing", ramp, GROUND, farads)
    parts.draw(options.library.logic_volts * farads * (peak - valley) / (high + low))
    return Oscillator(square, ramp, valley, peak, divider_ohms)


def modulated(parts: Builder, pins: list[Pin], run: str) -> Iterator[Pin]:
    """`pins` are analog outputs with no resistor yet, whose `source` carries a duty. Each becomes a logic pin."""
    oscillators: dict[float, Oscillator] = {}
    for pin in pins:
        hertz = parts.graph.pwm[pin.signal]
        if hertz not in oscillators:
            most = quantity(1 / (2 * LEAST_DELAYS * parts.options.library.comparator.delay), "Hz")
            with parts.labelled(STAGE):
                remedy = f"Keep pwm from 0.1 Hz to {most}."
                oscillators[hertz] = add_oscillator(parts, "carrier", 0.5 / hertz, 0.5 / hertz, remedy)
        with parts.labelled(STAGE, parts.net(f"{pin.name}_pulses")):
            yield _modulator(parts, pin, oscillators[hertz], hertz, run)


def _modulator(parts: Builder, pin: Pin, oscillator: Oscillator, hertz: float, run: str) -> Pin:
    options, logic, pulses = parts.options, parts.logic_rail(), parts.signal
    volts, gain = options.library.logic_volts, pin.volts_per_unit / options.passed
    # A divider puts a duty of 0 on one end of the ramp, and a duty of 1 on the other.
    share = (oscillator.peak - oscillator.valley) * volts / abs(gain)
    lift = (oscillator.peak + oscillator.valley) / 2 - share * gain * (0.5 - pin.offset) / volts
    shares = {pin.source: share, logic: lift, GROUND: 1 - share - lift}
    if min(shares.values()) < oscillator.divider_ohms / MOST_TRIM_OHMS:
        raise NetError(f"the signal behind {pin.name} goes far outside a duty of 0 to 1. Clip it to that.")
    level = parts.divider(f"{pin.name}_level", shares, oscillator.divider_ohms)
    plus, minus = (level, oscillator.ramp)[:: 1 if gain > 0 else -1]
    parts.comparator("modulator", plus, minus, pulses)
    siemens = 1 / pin.load
    if run and (safe := _safe_duty(parts.graph, pin)) in (0.0, 1.0):
        # The comparator alone would leave slivers, and be high until the ramp has started.
        gated, ohms = (
            parts.net(f"{pin.name}_gated"),
            float(np.clip(0.5 / hertz / (pin.load_capacitance or 1e-12), *PULL_OHMS)),
        )
        parts.switch("safe", pulses, gated, run, 1)
        parts.resistor("safe", gated, logic if safe else GROUND, parts.stock.near(ohms, 0.3), precise=False)
        pulses, siemens = gated, siemens + 1 / ohms
    resistor = parts.resistor("output", pulses, pin.name, options.output_ohms, precise=False)
    parts.draw(volts * (siemens + pin.load_capacitance * hertz))
    duty, load = Duty(pin.source, volts / gain, pin.offset), (pin.load, pin.load_capacitance)
    high = volts * options.passed
    return Pin(
        pin.name,
        "output",
        "logic",
        pin.signal,
        pin.index,
        high,
        0.0,
        0.0,
        1.0,
        "",
        *load,
        "",
        resistor,
        duty=duty,
        is_logic=True,
    )


def _safe_duty(graph: SignalGraph, pin: Pin) -> float:
    """While `enable` is low; NaN if it does not rest then."""

    def summed(terms: Mapping[str, float]) -> float:
        return sum(weight * value(name) for name, weight in terms.items())

    def value(name: str) -> float:
        op = graph[name]
        if op.gate == ENABLE and op.operands:
            return op.rest
        return 1.0 if name == ONE else summed(op.terms) if op.kind in ("sum", "difference") else np.nan

    _, source, weight = graph.outputs[pin.signal][pin.index]
    return float(np.clip(round(summed({source: weight}) + graph.offsets.get(pin.name, 0.0), 6), 0.0, 1.0))
