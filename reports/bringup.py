"""What `build` writes for the day that the board arrives: the vectors, the procedure, and bringup.json."""

import os
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import numpy as np

from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.plan import Plan
from neurospice.analysis.bringup.spread import Meter
from neurospice.analysis.bringup.trim import Answers
from neurospice.analysis.faults import first_few
from neurospice.common.errors import InputError
from neurospice.common.units import quantity
from neurospice.frontends.files.readings import VECTOR
from neurospice.netlist_gen.opamp.board import RESET, Board
from neurospice.reports.stored_board import document_text, stored_document
from neurospice.reports.tables import Table, format_table

VECTORS_FILE, PROCEDURE_FILE, PLAN_FILE = BRINGUP_FILES = "bringup.csv", "bringup.md", "bringup.json"
FORMAT, FORMAT_VERSION = "neurospice bringup", 1
# Data sheets allow an amplifier about this share more or less than its typical current.
CURRENT_SHARE = 0.4
# A load that takes less than this share of an output's volts need not be connected.
LIGHT_LOAD = 2e-4
IDLE_VOLTS = 0.02
HELD = "This board rests only while reset is high, so a wrong resistor into an integrator may go unseen."


def point_names(network: Network) -> list[str]:
    """As on the silkscreen."""
    return [*network.outputs, *network.pads.values()]


def bringup_files(network: Network, plan: Plan, answers: Answers | None) -> dict[str, str]:
    rows = [
        [str(k), *(f"{volts:g}" for volts in inputs), *(f"{volts:.4f}" for volts in expected)]
        for k, (inputs, expected) in enumerate(zip(plan.inputs, plan.expected, strict=True), 1)
    ]
    stored = {
        "revision": network.board.revision,
        "plan": {each.name: getattr(plan, each.name).tolist() for each in fields(plan)},
        "answers": answers and {name: each.round(6).tolist() for name, each in answers._asdict().items()},
    }
    return {
        VECTORS_FILE: format_table([[VECTOR, *network.inputs, *point_names(network)], *rows], "csv"),
        PROCEDURE_FILE: "\n\n".join(_procedure(network, plan)) + "\n",
        PLAN_FILE: document_text(FORMAT, FORMAT_VERSION, stored),
    }


def read_plan(folder: str | os.PathLike[str], network: Network) -> tuple[Plan, Answers | None]:
    with stored_document(Path(folder, PLAN_FILE), FORMAT, FORMAT_VERSION) as document:
        if document["revision"] != network.board.revision:
            raise InputError("it is of another board than board.json. Restore both, or build the board again.")
        own, answers = document["plan"], document["answers"]
        if not own["inputs"]:
            raise InputError("build found no inputs at which this board rests, so a voltmeter cannot test it.")
        inputs, points, outputs = len(network.inputs), network.points.size, len(network.outputs)

        def table(rows: list[list[float]], count: int, width: int) -> np.ndarray:
            return np.array(rows, dtype=float).reshape(count, width)

        widths = {"inputs": inputs, "expected": points, "limits": points, "first": points}
        arrays = {name: table(own[name], len(own["inputs"]), width) for name, width in widths.items()}
        plan = Plan(**arrays | {"first": arrays["first"] > 0, "amps": np.array(own["amps"], dtype=float)})
        widths = {"inputs": inputs, "states": network.states.size, "exact": outputs, "scales": outputs}
        return plan, answers and Answers(*(table(answers[n], len(answers["inputs"]), w) for n, w in widths.items()))


def _procedure(network: Network, plan: Plan) -> Iterator[str]:
    board = network.board
    yield f"# Bring-up of revision {board.revision}"
    if not len(plan.inputs):
        yield "No inputs were found at which this board rests, so a voltmeter cannot test it."
        return
    yield "\n".join(f"{k}. {step}" for k, step in enumerate(_steps(network, plan), 1))
    yield (
        "A voltmeter shows nothing of a capacitor that is missing or has the wrong value. So after these steps, look "
        "at the response to a step on an oscilloscope, and close any loop at a lowered current limit."
    )
    if plan.holds_states(network):
        yield HELD
    highest = dict(zip(point_names(network), np.abs(plan.expected).max(axis=0), strict=True))
    if idle := [name for net, name in network.pads.items() if net in board.drivers and highest[name] < IDLE_VOLTS]:
        yield f"The cells behind {first_few(idle)} are off at every vector, so their weights are hardly tested."
    yield "## Vectors"
    yield "All figures are volts. The limits allow for the parts' tolerances and for the meter."
    yield format_table(_vectors(network, plan), "markdown").rstrip()
    yield "## Test pads"
    yield f"{VECTORS_FILE} has the volts to expect. A pad's limit here is its widest at any vector."
    rows = [("pad", "net", "cell", "driven by", "limit")]
    for (net, name), limit in zip(network.pads.items(), plan.limits.max(axis=0)[len(network.outputs) :], strict=True):
        rows.append((name, net, *cell_of(board, net), f"±{limit:g}"))
    yield format_table(rows, "markdown").rstrip()


def cell_of(board: Board, net: str) -> tuple[str, str]:
    """What drives a pad: its kind and its part."""
    if cell := board.drivers.get(net):
        return cell.kind, cell.part
    return next((part.kind, part.name) for part in board.parts if part.nets.get("out") == net)


def _steps(network: Network, plan: Plan) -> Iterator[str]:
    board, meter = network.board, Meter()
    ground = next(part.name for part in board.parts if part.kind == "test_point")
    yield (
        f"Take a voltmeter that is good to {100 * meter.share:g} % and {quantity(meter.volts, 'V')}, and clip its "
        f"common lead to {ground}. Connect nothing to the outputs, so that any loop through a plant is open."
    )
    heavy = [pin for pin in board.pins if pin.resistor and board.named[pin.resistor].value > LIGHT_LOAD * pin.load]
    if heavy:
        yield f"Load each output to ground with {quantity(heavy[0].load, 'ohm')}, as the board was designed for."
    power = [pin for pin in board.pins if pin.kind == "power"]
    supplies = " and ".join(f"{pin.highest:+g} V on {pin.connector}.{pin.position}" for pin in power)
    draws = " and ".join(f"{quantity(amps, 'A')} from `{pin.name}`" for pin, amps in zip(power, plan.amps, strict=True))
    yield (
        f"Limit the supply to {quantity(float(f'{2 * plan.amps.max():.1g}'), 'A')}, apply {supplies}, and then set "
        f"the inputs of vector 1. Expect {draws}, give or take {100 * CURRENT_SHARE:g} %. If it takes much more, "
        "switch off, and look for a solder bridge or an IC that is turned round."
    )
    has_pulse = RESET in network.inputs and not plan.holds_states(network)
    pulse = ", pulse `reset` high where it is 0" * has_pulse
    pads = int(plan.first[:, len(network.outputs) :].sum())
    yield (
        f"For each vector, set the inputs with the meter{pulse}, wait until the outputs stand still, and read them."
        + f" They show too little of this board, so also read the {pads} pads in the last column." * bool(pads)
        + " The supply counts as an input, since the board's constants are shares of it." * board.supply.single
    )
    yield (
        f"Copy {VECTORS_FILE}, empty the columns of the outputs and pads, and enter what you read. Where an input was "
        "not quite as asked, enter its real volts. Then run `neurospice bringup FOLDER --readings FILE`. It judges "
        "the readings together, and so more sharply than the limits below."
    )
    yield "If the board fails, that command names the pads to read next, and then the parts to look at."


def _vectors(network: Network, plan: Plan) -> Table:
    board, count, names = network.board, len(network.outputs), point_names(network)
    pins = [pin for pin in board.pins if pin.direction == "input"]
    shown = [k for k, pin in enumerate(pins) if pin.kind != "power" or board.supply.single]
    places = {pin.name: f"{pin.name} ({pin.connector}.{pin.position})" for pin in board.pins}
    rows = [[VECTOR, *(places[name] for name in (*(network.inputs[k] for k in shown), *network.outputs)), "pads"]]
    for number, (inputs, expected, limits, first) in enumerate(
        zip(plan.inputs, plan.expected, plan.limits, plan.first, strict=True), 1
    ):
        bands = [f"{round(volts, 3) + 0.0:.3f} ±{limit:g}" for volts, limit in zip(expected, limits, strict=True)]
        pads = "; ".join(f"{names[k]}: {bands[k]}" for k in np.flatnonzero(first) if k >= count)
        rows.append([str(number), *(f"{inputs[k]:g}" for k in shown), *bands[:count], pads])
    return rows if plan.first[:, count:].any() else [row[:-1] for row in rows]
