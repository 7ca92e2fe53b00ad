"""What `bringup` says of a built board, as a record and in words."""

from collections.abc import Iterator
from itertools import compress, groupby
from typing import Any

import numpy as np
from scipy.special import softmax

from neurospice.analysis.bringup.faults import Fault
from neurospice.analysis.bringup.network import cell_name
from neurospice.analysis.bringup.verdict import FAILED, INCOMPLETE, Verdict
from neurospice.analysis.faults import first_few
from neurospice.common.units import quantity
from neurospice.netlist_gen.opamp.board import Board, Pin
from neurospice.reports.record import plain
from neurospice.reports.tables import format_table

RECORD_VERSION = 1
MOST_LINES = 12  # of readings to take next
WORDS = {
    "open": "open or missing",
    "short": "shorted",
    "reversed": "turned round",
    "dead": "dead, or its output is open or stuck",
}


def verdict_record(verdict: Verdict, warnings: list[str]) -> dict[str, Any]:
    """What `--json` prints."""
    evidence, network = verdict.evidence, verdict.evidence.network
    board, names = network.board, network.pads
    shares = softmax([suspect.support for suspect in verdict.suspects] or [0.0])
    faults = [
        {
            "part": board.named[fault.part].reference,
            "unit": board.named[fault.part].unit or None,
            "cell": cell_name(board.named[fault.part]),
            "fault": fault.kind,
            "description": _description(board, fault),
            "share": round(float(share), 3),
        }
        for (fault, *_), share in zip(verdict.suspects, shares, strict=False)
    ]
    failing = [network.names[net] for net in evidence.failing]
    found = {
        "version": RECORD_VERSION,
        "status": verdict.status,
        "message": _message(verdict, faults),
        "warnings": warnings,
        "readings": int(evidence.read.sum()),
        "failing": [names.get(net, net) for net in failing],
        "cell": faults[0]["cell"] if faults and verdict.is_located else None,
        "suspects": list(dict.fromkeys(fault["part"] for fault in faults)),
        "faults": faults,
        "next": [{"vector": vector + 1, "point": names.get(net, net)} for vector, net in verdict.wanted],
    }
    return plain(found | _of_good_board(verdict))


def _description(board: Board, fault: Fault) -> str:
    part = board.named[fault.part]
    if fault.kind == "wrong":
        return f"about {quantity(part.value * np.exp(fault.error), 'ohm')}, and not {quantity(part.value, 'ohm')}"
    if fault.kind == "offset":
        return f"off by about {quantity(fault.error, 'V')}"
    return WORDS[fault.kind]


def _message(verdict: Verdict, faults: list[dict[str, Any]]) -> str:
    evidence, network = verdict.evidence, verdict.evidence.network
    count = int(evidence.read.sum())
    if verdict.status == INCOMPLETE:
        if not count:
            return f"{len(verdict.wanted)} readings are needed."
        so_far = "may hide a wrong resistor" if evidence.suspicious else "are those of a good board"
        return f"The {count} readings so far {so_far}. {len(verdict.wanted)} more are needed."
    if verdict.status != FAILED:
        return f"All {count} readings are those of a good board."
    failing = [network.pads.get(net, net) for net in (network.names[node] for node in evidence.failing)]
    words = [f"No good board gives these readings of {first_few(failing)}."]
    rows = np.flatnonzero((evidence.misses > evidence.most_surprise).any(axis=1))
    if rows.size == 1 and len(evidence.rows) > 1 and verdict.vectors[rows[0]] >= 0:
        words.append(f"Only vector {verdict.vectors[rows[0]] + 1} disagrees, so first check its inputs and readings.")
    if not verdict.is_located or not faults:
        return " ".join([*words, "The cell is not known yet."])
    cell = network.board.drivers.get(faults[0]["cell"])
    words.append(f"The fault is in {f'the {cell.kind} {cell.output}' if cell else faults[0]['cell']}.")
    if not verdict.suspects[0].explains_all:
        words.append("No one fault explains all the readings, so there may be more, or a solder bridge.")
    return " ".join(words)


def _of_good_board(verdict: Verdict) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(("worst_case", "corrected_error", "corrections", "resistors"))
    network, trim = verdict.evidence.network, verdict.trim
    if verdict.deviations is not None:
        parts, sources = network.board.named, zip(network.sources, verdict.deviations, strict=True)
        found["resistors"] = {
            name: float(f"{parts[name].value * np.exp(size * deviation):.6g}")
            for (name, _, size), deviation in compress(sources, network.is_resistor)
        }
    if trim:
        volts = dict(zip(network.inputs, trim.inputs.round(4), strict=True))
        found["worst_case"] = {"error": trim.error, "volts": volts, "method": "search"}
        found["corrected_error"] = trim.corrected_error
        found["corrections"] = [each._asdict() for each in trim.corrections]
    return found


def verdict_text(record: dict[str, Any], board: Board) -> str:
    lines = [f"{record['status']}: {record['message']}"]
    for block in _blocks(record, board):
        lines += ["", *(f"  {line}" for line in block.splitlines())]
    return "\n".join([*lines, *(f"  warning: {warning}" for warning in record["warnings"])])


def _blocks(record: dict[str, Any], board: Board) -> Iterator[str]:
    if faults := record["faults"]:
        rows = [
            (each["part"] + (each["unit"] or ""), each["cell"], each["description"], f"{100 * each['share']:.0f} %")
            for each in faults
        ]
        yield format_table([("suspect" if record["cell"] else "first guess", "cell", "fault", "odds"), *rows])
    if record["next"]:
        grouped = groupby(record["next"], key=lambda each: each["vector"])
        lines = [f"at vector {vector}: {', '.join(each['point'] for each in own)}" for vector, own in grouped]
        more = [f"and at {len(lines) - MOST_LINES} more vectors, as in bringup.md"] * (len(lines) > MOST_LINES)
        yield "\n  ".join(["Read next, add them to the table, and run this again:", *lines[:MOST_LINES], *more])
    if record["worst_case"]:
        before, after = (f"{100 * error:.2g} %" for error in (record["worst_case"]["error"], record["corrected_error"]))
        yield f"This board's worst error is about {before} of full scale, and {after} with these corrections."
        pins = {pin.name: pin for pin in board.pins}
        corrected = [_correction_row(pins[each["pin"]], each) for each in record["corrections"]]
        yield format_table([("pin", "volts per unit", "offset", "in place of", ""), *corrected])


def _correction_row(pin: Pin, corrected: dict[str, Any]) -> tuple[str, ...]:
    figures = corrected["volts_per_unit"], corrected["offset"], pin.volts_per_unit, pin.offset
    return pin.name, *(f"{figure:.6g}" for figure in figures)
