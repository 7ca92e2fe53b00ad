"""What `build` writes for a chip: its data sheet, its interface, its subcircuit and a deck."""

import json
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from neurospice.analysis.drivers import rounded_down
from neurospice.analysis.tolerance.findings import YieldAnalysis
from neurospice.analysis.tolerance.testbenches import GOOD
from neurospice.common.units import quantity, seconds
from neurospice.common.writing import one_line
from neurospice.compiler.chip_signoff import NOISE_DEVIATIONS, ChipSignOff, corner_name
from neurospice.compiler.chip_sizing import READING_ERROR
from neurospice.netlist_gen.cmos import cells
from neurospice.netlist_gen.cmos.chip import LOAD_FARADS, Port
from neurospice.netlist_gen.cmos.devices import VDD
from neurospice.netlist_gen.cmos.netlist import SUBCIRCUIT, pins_of
from neurospice.netlist_gen.cmos.process import SUPPLY
from neurospice.netlist_gen.cmos.requirements import requirements
from neurospice.netlist_gen.spice.text import continued
from neurospice.netlist_gen.target import DRIVER_SHARE
from neurospice.reports import promises
from neurospice.reports.board_folder import RECORD_VERSION
from neurospice.reports.datasheet import markdown_line, markdown_table
from neurospice.reports.interface import FORMAT, FORMAT_VERSION
from neurospice.reports.record import aligned, plain, record
from neurospice.reports.study import percent, ranking
from neurospice.reports.tables import Table

LEFT_OUT = (
    "There is no layout, and there are no pads. Converters, the drivers of the pins, a clock and the storage of trim "
    "codes are in no figure. The area is that of the devices with their spacing, so a layout will be larger. Wires are "
    "an allowance of capacitance on each net, and have no resistance. The foundry's mismatch has no gradients, so real "
    "yields will be lower. Mismatch was drawn at the typical corner only. No such chip has been made."
)
# On a comparator's pin.
COMPARATOR_FARADS = 0.5e-12


class ChipFiles:
    kicad_error = None

    def __init__(self, signoff: ChipSignOff) -> None:
        self.signoff, self.design, self.circuit = signoff, signoff.design, signoff.compiled.circuit
        self.chip, own = self.circuit.chip, signoff.results[0]
        self.status, self.message = next(signoff.faults, (own.status, own.verdict.message))
        self.exit_code = int(any(signoff.faults))

    @cached_property
    def files(self) -> dict[str, str | bytes]:
        return {
            "datasheet.md": self._datasheet(),
            "deck.cir": self.signoff.results[0].deck().text,
            "interface.json": json.dumps(self._interface(), indent=2, allow_nan=False) + "\n",
            "solver.lib": continued(f"* Status in ngspice: {self.status}\n{self.circuit.library()}"),
        }

    @property
    def warnings(self) -> list[str]:
        found = [reason for _, reason in self.signoff.faults][1:]
        return list(dict.fromkeys([*found, *(warning for run in self.signoff.results for warning in run.warnings)]))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        found = {"version": RECORD_VERSION, "status": self.status, "message": self.message, "warnings": self.warnings}
        return found | {"files": [*self.files], "problems": [*map(record, self.signoff.results)]} | self._figures

    def __str__(self) -> str:
        rows = [*self._rows(), *(("warning", warning) for warning in self.warnings)]
        return aligned(f"{self.status}: {self.message}", [(label, one_line(text)) for label, text in rows])

    @cached_property
    def _figures(self) -> dict[str, Any]:
        signoff, asked, areas = self.signoff, self.design.settings.specification, self.circuit.cell.areas()
        study, typical = signoff.study, next(iter(signoff.corners), None)
        worst, noise = signoff.worst_case, signoff.noise
        return plain(
            {
                "level": self.design.settings.level,
                "worst_case": worst and worst.to_dict(self.design.system),
                **_yields(study),
                "untrimmed": _yields(signoff.untrimmed or study),
                "min_yield": asked.min_yield,
                "deadline": asked.deadline,
                "settling_time": signoff.settling_time,
                "power": max((each.power for each in signoff.corners), default=None),
                "typical": typical
                and {
                    "settling_time": typical.settling_time,
                    "power": typical.power,
                    "energy": typical.power * typical.settling_time,
                },
                "area": 1e-12 * sum(areas.values()),
                "noise": noise and noise * signoff.full_scale_share,
                "corners": [
                    {
                        "process": each.corner.process or "tt",
                        "supply": round(SUPPLY * each.corner.supply, 9),
                        "temperature": each.corner.celsius,
                    }
                    | {key: getattr(each, key) for key in ("status", "error", "settling_time", "power")}
                    for each in signoff.corners
                ],
                "draws": [draw._asdict() for draw in signoff.draws],
                "ranges": promises.range_keys(self.design),
                "resolution": self.design.problem.resolution,
            }
        )

    def _interface(self) -> dict[str, Any]:
        chip, trim, described = self.chip, self.circuit.trim, dict(self._pins())
        procedure = trim and {
            "bits": chip.trim_bits,
            "middle_code": chip.middle_code,
            "pins": {stage.net: chip.trim_pins(stage) for stage in chip.trimmed},
            "apply": [
                {
                    port.net: self._volts(port, value)
                    for name, ports in chip.inputs.items()
                    for port, value in zip(ports, point[name], strict=True)
                }
                for point in trim.points
            ],
            "read": chip.probed,
            "expected": (SUPPLY * trim.expected).round(6),
            "matrix": (trim.matrix / SUPPLY).round(3),
        }
        head = {"format": FORMAT, "version": FORMAT_VERSION, "status": self.status, "net": self.design.net.name}
        own = {"subcircuit": SUBCIRCUIT, "tau": chip.tau, "reset_time": None, "clock_period": chip.period or None}
        pins = [{"name": name, "signal": None, "index": None} | described[name] for name in pins_of(chip)]
        return plain(head | own | {"pins": pins, "trim": procedure}) | self._figures

    def _volts(self, port: Port, value: float) -> float:
        return round(SUPPLY * (0.5 + float(port.window.share(value))), 6)

    def _pins(self) -> Iterator[tuple[str, dict[str, Any]]]:
        chip, system, whole = self.chip, self.design.system, {"range_volts": [0.0, SUPPLY]}
        yield VDD, {"direction": "input", "kind": "power", "range_volts": [SUPPLY, SUPPLY]}
        yield from ((pin, {"direction": "input", "kind": "clock"} | whole) for pin in cells.PHASES)
        for stage in chip.trimmed:
            yield stage.net, {"direction": "output", "kind": "test"} | whole
            yield from ((pin, {"direction": "input", "kind": "trim"} | whole) for pin in chip.trim_pins(stage))
        labels = iter(self.design.names)
        for direction, banks, by_name in (
            ("input", system.pins, chip.inputs),
            ("output", system.outputs, chip.outputs),
        ):
            shares = self.circuit.pin_shares() if direction == "input" else (-0.5, 0.5)
            for bank in banks:
                for port, subscript in zip(by_name[bank.name], bank.subscripts(), strict=True):
                    (gain, offset), is_input = self.circuit.scale_of(port), direction == "input"
                    own = {"direction": direction, "kind": "analog" if is_input or not chip.ranker else "logic"}
                    scale = {"volts_per_unit": gain, "offset": offset, "range": port.window.values(shares)}
                    place = {"signal": bank.name, "index": [int(n) - 1 for n in subscript.split("_")[1:]]}
                    volts = {"range_volts": (SUPPLY * np.add(shares, 0.5)).round(9), "ratiometric": True}
                    drive = (
                        self._drive(port)
                        if is_input
                        else {"load_capacitance": LOAD_FARADS, "label": next(labels, None)}
                    )
                    yield port.net, own | place | scale | volts | drive

    def _drive(self, port: Port) -> dict[str, Any]:
        """A driver's resistance is in series with the weights. Before a comparator it only adds lag."""
        if self.chip.ranker:
            return {
                "load": None,
                "source_resistance": float(f"{DRIVER_SHARE * cells.FLAG_SECONDS / COMPARATOR_FARADS:.1g}"),
            }
        feeds = [(stage, feed) for stage in self.chip.stages for feed in stage.feeds if feed.source == port.net]
        if not feeds:
            return {"load": None, "source_resistance": None}
        load = 1 / sum(max(stage.siemens(feed), abs(feed.gain) / stage.ohms) for stage, feed in feeds)
        ohms = DRIVER_SHARE * self.signoff.tolerance * load / self.signoff.driver_gain
        return {"load": float(f"{load:.3g}"), "source_resistance": rounded_down(ohms)}

    def _rows(self) -> Iterator[tuple[str, str]]:
        signoff, figures, counts = self.signoff, self._figures, self.circuit.counts()
        parts = ", ".join(f"{counts[kind]} {kind}" for kind in ("transistors", "resistors", "capacitors"))
        yield "chip", f"net {self.design.net.name} in sky130 at {SUPPLY:g} V: {parts}"
        yield "area", f"{1e6 * figures['area']:.2g} mm2 of devices"
        yield from promises.range_rows(self.design, only_in_build=False)
        if not signoff.study:
            return
        typical, right = signoff.corners[0], sum(each.status == GOOD for each in signoff.corners)
        error = f"{typical.error:.2g} typical, and at most {max(each.error for each in signoff.corners):.2g}"
        yield "corners", f"{right} of {len(signoff.corners)} are right in ngspice; the error is {error}"
        if signoff.settling_time is not None:
            promised = f"{seconds(signoff.settling_time)} in every corner, with a margin for unseen inputs"
            yield "settling time", f"{seconds(typical.settling_time)} typical; {promised}"
            yield "energy", f"{quantity(figures['typical']['energy'], 'J')} for a solution, typical"
        yield "power", f"{quantity(typical.power, 'W')} typical, and at most {quantity(figures['power'], 'W')}"
        if signoff.noise is not None:
            yield (
                "noise",
                f"{signoff.noise:.2g} rms, " + ("of the least gap" if self.chip.ranker else "on the noisiest output"),
            )
        studies = {"yield": signoff.study} | ({"without trim": signoff.untrimmed} if signoff.untrimmed else {})
        for label, study in studies.items():
            spread = "" if self.chip.ranker else f"; 19 in 20 are within {study.error['p95'] or np.nan:.2g}"
            trimmed = ", trimmed" if study is signoff.study and signoff.untrimmed else ""
            yield label, f"{percent(study.yield_)} of {study.runs} chips in the behavioural model{trimmed}{spread}"
        if draws := signoff.draws:
            found = f"{signoff.good_draws} of {len(draws)} chips are right with the foundry's own mismatch"
            if not self.chip.ranker:
                found += f"; the worst is {max(each.trimmed for each in draws):.2g} off"
            if self.circuit.trim:
                found += f", and was {max(each.untrimmed for each in draws):.2g} at worst before the trim"
            yield "ngspice", found

    def _datasheet(self) -> str:
        signoff, problem = self.signoff, self.design.problem
        banner = (
            f"**NOT SOLVED ({self.status}). Do not make this chip.**" if self.exit_code else "**Solved** in simulation."
        )
        named = f" for {problem.name}" if problem.name else ""
        blocks = [
            f"# {markdown_line(f'Chip{named} (net {self.design.net.name})')}",
            f"{banner} {markdown_line(self.message)}",
        ]
        blocks += [
            f"{markdown_line(problem.summary())}.",
            markdown_table([["figure", "value"], *map(list, self._rows())]),
        ]
        if self.warnings:
            blocks += ["## Warnings", "\n".join(f"- {markdown_line(warning)}" for warning in self.warnings)]
        blocks += ["## What is left out", LEFT_OUT]
        if signoff.study:
            blocks += ["## How it was measured", self._method(), "## Corners", markdown_table(self._corner_table())]
        tables = self.circuit.tables()
        blocks += ["## Pins", self._pin_text(), markdown_table(tables["analog pins"])]
        if self.circuit.trim:
            blocks += ["## Trim", self._trim_text()]
        blocks += ["## Cells", "A cell of your own must meet its line, and keep the subcircuit's name and pins."]
        blocks.append(markdown_table(requirements(self.chip, self.circuit.cell)))
        if "stages" in tables:
            blocks += [
                "## Stages",
                "Signals are measured from half the supply. A weight of 1 is the stage's unit.",
                markdown_table(tables["stages"]),
            ]
        if signoff.study and len(parts := ranking(signoff.study)) > 1:
            blocks += ["## The devices that matter most", markdown_table(parts)]
        return "\n\n".join(blocks) + "\n"

    def _method(self) -> str:
        signoff, counts = self.signoff, self.signoff.counts
        assert signoff.study
        measure = "as a share of its full scale"
        if self.design.settings.specification.max_error:
            measure = f"on a scale where its max_error is {signoff.tolerance:g}"
        noise = (
            "**Noise** is a comparator's own, from ngspice. It is in no yield."
            if self.chip.ranker
            else "**Noise** comes from that model too, with the cells' own noise from ngspice. The tolerance leaves "
            f"room for {NOISE_DEVIATIONS:g} deviations of it in the typical chip, but it is in no yield."
        )
        lines = [
            f"**Errors** are the largest on any output, {measure}. Each worst case was searched for, and none is "
            "proved.",
            "**Time** runs from a step of the inputs until the outputs stay within the tolerance. At the typical "
            f"corner ngspice stepped through {counts['timed']} inputs, with the slowest each after the furthest from "
            "it. Energy is the longest of those times by the most power that the supply gave at rest.",
            "**Yields** come from the behavioural model, with each chip at its own worst input. Its spreads of "
            "offsets and weights follow from the foundry's matching constants and the devices' areas. A good chip "
            f"is within {signoff.study.monte_carlo.allowed:.2g}; the rest is kept for the drivers and the model.",
            noise,
        ]
        if "corner" in counts:
            lines.append(
                f"**Corners** ran in ngspice with no mismatch and no trim, at {counts['corner']} inputs that include "
                "the slowest step and the most power. Resistors and capacitors are high at ss and fs, and low at ff "
                "and sf."
            )
        if signoff.draws:
            lines.append(
                "**The chips in ngspice** have the foundry's own mismatch on every device, with "
                f"seeds from 1. They ran at {counts['drawn']} hard inputs, and not at their own worst."
                + " Each was trimmed by the procedure below, from its own readings."
                * bool(self.circuit.trim)
            )
        return "\n".join(f"- {line}" for line in lines)

    def _corner_table(self) -> Table:
        rows = [["corner", "status", "error", "settling time", "power"]]
        for each in self.signoff.corners:
            time = seconds(each.settling_time) if np.isfinite(each.settling_time) else ""
            rows.append([corner_name(each.corner), each.status, f"{each.error:.2g}", time, quantity(each.power, "W")])
        return rows

    def _pin_text(self) -> str:
        ohms = [pin["source_resistance"] for _, pin in self._pins() if pin.get("source_resistance")]
        text = (
            f"volts = volts per unit × (value − offset), at {SUPPLY:g} V, and in proportion to the supply. A negative "
            "scale means that the volts fall as the value rises. "
            f"Each output drives {quantity(LOAD_FARADS, 'F')} and no resistance."
        )
        if ohms:
            text += f" Drive the inputs from at most {quantity(min(ohms), 'ohm')}."
        if self.chip.stages:
            drop = DRIVER_SHARE * self.signoff.tolerance * SUPPLY / 2
            text += f" The rails are the bounds, so keep the drop along the supply's wires under {quantity(drop, 'V')}."
        if self.chip.period:
            text += (
                f" phi1 and phi2 are high in turn, never together, with a period of {seconds(self.chip.period)}. "
                "Read the outputs just before phi2 falls."
            )
        return text

    def _trim_text(self) -> str:
        chip, trim = self.chip, self.circuit.trim
        assert trim
        return (
            f"{len(chip.trimmed)} stages each have a ladder of {chip.trim_bits} bits, from the pin `trim_STAGE_0` up. "
            "Drive each bit to ground or to the supply. The numbers are under `trim` in interface.json.\n\n"
            f"1. Set every code to {chip.middle_code}, at {SUPPLY:g} V and room temperature.\n"
            f"2. Apply each of the {len(trim.points)} rows of `apply`, and read the {len(chip.probed)} pins of `read` "
            f"to {quantity(READING_ERROR, 'V')}.\n"
            "3. Take `expected` from the readings, join the rows into one vector, and multiply `matrix` by it.\n"
            f"4. Add {chip.middle_code} to each entry, round it, and keep it from 0 to {2 * chip.middle_code - 1}. "
            "These are the codes, in the order of `pins`."
        )


def _yields(study: YieldAnalysis | None) -> dict[str, Any]:
    return {"yield": study and study.yield_, "yield_interval": study and study.interval, "error": study and study.error}
