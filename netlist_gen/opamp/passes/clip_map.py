"""From a system to ops, for parts that clip at their rails and that have no diodes or multipliers.

A limiter is one op, and a state's constant bounds are its own. A product with clocks becomes switches.
"""

from dataclasses import replace
from math import inf

import numpy as np

from neurospice.circuits.ir.system import State, System
from neurospice.common.arrays import Array
from neurospice.common.errors import NetError
from neurospice.netlist_gen.opamp.ir import (
    HIGH_GAIN,
    ONE,
    PUSHES,
    SignalGraph,
    SignalRanges,
    Terms,
    combined,
    difference,
)
from neurospice.netlist_gen.opamp.macros import TANH_LINEAR, OpBuilder
from neurospice.netlist_gen.opamp.options import Options
from neurospice.netlist_gen.opamp.passes.techmap import Mapper

# Past this, tanh(u) is within 0.07 % of its limit.
TANH_END = 4.0
# A state closes on a bound that moves at this rate, per time constant. Where it rests does not depend on the rate,
# unless a clock keeps it moving: the bound then acts from a distance of one swing of the flow over the rate.
CLOSING_RATE, CLOCKED_CLOSING_RATE = 4.0, 50.0


def clip_map(system: System, ranges: SignalRanges, options: Options) -> SignalGraph:
    return _ClipMapper(system, ranges, options).graph


class _ClipBuilder(OpBuilder):
    def cell(self, kind: str, terms: Terms, *operands: Terms, span: float = 0.0) -> Terms:
        if kind == "tally":
            return terms
        if kind == "comparator":
            return {self.add("flag", terms=terms, bounds=(0.0, 1.0), span=1.0, most_gain=HIGH_GAIN): 1.0}
        raise NetError(f"no cell on one supply makes the {kind} {self.name}. Use two supplies, such as supply=12.")

    def output(self, terms: Terms) -> tuple[str, float]:
        """A constant needs an amplifier of its own, since there is no reference to tap."""
        return (self.made_once("sum", terms, ""), 1.0) if terms.keys() == {ONE} else super().output(terms)

    def rectified(self, u: Terms, group: str = "pos", **details: float) -> Terms:
        if self.is_constant(u):
            return super().rectified(u)
        return {self.made_once("limiter", u, group, bounds=(0.0, inf), **details): 1.0}

    def limiter(self, u: Terms, lower: Terms | None, upper: Terms | None, step: str = "") -> Terms:
        if lower is None or upper is None or not self.is_constant(apart := difference(upper, lower)):
            return super().limiter(u, lower, upper, step)
        if (width := apart.get(ONE, 0.0)) <= 0:
            return upper
        details = {"bounds": (0.0, width), "span": width, "most_gain": HIGH_GAIN}
        above = self.made_once("limiter", difference(u, lower), step or "clip", **details)
        return self.summed((lower, 1.0), ({above: 1.0}, 1.0))

    def tanh(self, u: Terms, peak: float) -> Terms:
        if 0 < peak < TANH_LINEAR:
            return u
        if self.is_constant(u):
            return super().tanh(u, peak)
        end = min(TANH_END, 2 * peak) or TANH_END
        return self.segments(np.tanh, self.clipped(u, {ONE: -end}, {ONE: end}, peak), -end, end)

    def product(self, left: Terms, right: Terms, suffix: str = "") -> Terms:
        for one, other in ((right, left), (left, right)):
            if (levels := self._levels(one)) is not None:
                switched = [(OpBuilder.product(self, {name: 1.0}, other, suffix), w) for name, w in levels.items()]
                return self.summed(*switched)
        raise NetError(f"{self.name} needs a multiplier. Use two supplies, such as supply=15.")

    def _levels(self, terms: Terms) -> Terms | None:
        """The same sum of only clocks' levels and a constant, if it is one."""
        parts = []
        for name, weight in terms.items():
            own: Terms | None = {name: 1.0} if name == ONE or self.is_level(name) else None
            if self.ops[name].kind == "sum":
                own = self._levels(self.ops[name].terms)
            if own is None:
                return None
            parts.append((own, weight))
        return combined(parts)


class _ClipMapper(Mapper):
    builder = _ClipBuilder

    def integrators(self, state: State, names: tuple[str, ...], starts: Array) -> None:
        reach = max((float(np.abs(self.cells.samples[name]).max()) for name in names), default=0.0)
        sums = (self.sums(value) for value in (state.flow, state.running, state.lower, state.upper))
        rate = CLOCKED_CLOSING_RATE if self.system.clocks else CLOSING_RATE
        for name, start, flow, running, *stated in zip(names, starts.tolist(), *sums, strict=True):
            cells = replace(self.cells, name=name, stage=state.name)
            flow, own = cells.product(flow, running, "_flow"), [-inf, inf]
            pushes: list[tuple[Terms, float]] = []
            for k, side in enumerate((-1, 1)):
                if (bound := cells.within_reach(stated[k], side, reach)) is None:
                    continue
                if cells.is_constant(bound) and bound.get(ONE, 0.0) > own[0]:
                    own[k] = bound.get(ONE, 0.0)
                    continue
                # It takes off whatever part of the flow would close on the bound faster than the rate.
                flow = cells.shared(flow, "flow")
                excess = combined([(flow, side), ({name: 1.0}, side * rate), (bound, -side * rate)])
                pushes.append((cells.rectified(excess, PUSHES[k]), -side))
            terms, start = combined([(flow, 1.0), *pushes]), float(np.clip(start, own[0], own[1]))
            terms = terms or combined([({name: -1.0, ONE: start}, 1.0)])  # a state with no flow would drift
            self.ops[name] = replace(self.ops[name], terms=terms, bounds=(own[0], own[1]), start=start)
