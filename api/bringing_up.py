"""`neurospice.bringup`: from a board's folder and a meter's readings to what is wrong with the board, if anything."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from neurospice.analysis.bringup.evidence import Measured
from neurospice.analysis.bringup.network import Network
from neurospice.analysis.bringup.plan import Plan, nearest
from neurospice.analysis.bringup.spread import Meter
from neurospice.analysis.bringup.verdict import PASSED, judge
from neurospice.analysis.faults import first_few
from neurospice.circuits.settings import real
from neurospice.common.errors import InputError
from neurospice.frontends.files.readings import VECTOR, Column, read_readings
from neurospice.frontends.files.source import naming, split_part
from neurospice.reports.bringup import HELD, VECTORS_FILE, read_plan
from neurospice.reports.bringup_verdict import verdict_record, verdict_text
from neurospice.reports.stored_board import read_board

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# No reading is further than this many spans of the supply from its middle.
MOST_SPANS = 1.0
# A table still has the expected volts in it if so many of its cells, and this share, have them to the last digit.
FEWEST_COPIES, COPIED_SHARE = 8, 0.25


def bringup(
    folder: str | os.PathLike[str],
    readings: str | os.PathLike[str] | None = None,
    *,
    meter_share: float = Meter.share,
    meter_volts: float = Meter.volts,
) -> "Bringup":
    """Judge a built board by a table of its readings, which has the columns of `bringup.csv` in `folder`.

    The meter is good to the share `meter_share` of a reading, plus `meter_volts`.
    """
    for name, path in (("folder", folder), ("readings", readings or "")):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"{name} must be a path, not {type(path).__name__}.")
    share = real("the meter's share (such as 0.001)", meter_share, 0, 0.05)
    return Bringup(folder, readings, Meter(share, real("the meter's volts (such as 0.003)", meter_volts, 1e-6, 0.2)))


class Bringup:
    """What the readings say. Its attributes are the keys of `bringup --json`."""

    status: str
    message: str
    suspects: list[str]

    def __init__(self, folder: str | os.PathLike[str], readings: str | os.PathLike[str] | None, meter: Meter) -> None:
        self._board, self._places = read_board(folder)[:2]
        network = Network(self._board)
        plan, answers = read_plan(folder, network)
        measured, lines = _measured(readings, network, plan)
        measured, warnings = _without_copies(plan, measured)
        verdict = judge(network, plan, answers, measured, meter)
        warnings += [HELD] * plan.holds_states(network)
        is_read = ~np.isnan(measured.volts).all(axis=1)
        if lost := [str(lines[k]) for k in np.flatnonzero(is_read) if k not in verdict.evidence.rows]:
            warnings.append(f"No rest point was found for the inputs in line {first_few(lost)}, so that is left out.")
        self._record = verdict_record(verdict, warnings)
        vars(self).update(self._record)
        self.exit_code = int(self.status != PASSED)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dict(self._record)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The board, with the suspects and the pads to read next."""
        from neurospice.reports.bringup_picture import draw_board
        from neurospice.reports.plots import shown_or_saved

        return shown_or_saved(lambda figure: draw_board(self._board, self._places, self._record, figure), path)

    def __str__(self) -> str:
        return verdict_text(self._record, self._board)

    def __repr__(self) -> str:
        return f"<Bringup {self.status}{''.join(f', {name}' for name in self.suspects[:3])}>"


def _measured(path: str | os.PathLike[str] | None, network: Network, plan: Plan) -> tuple[Measured, list[int]]:
    """With each row's line. Rows that have the same inputs become one, in which the later reading counts."""
    points = [network.names[node] for node in network.points]
    if path is None:
        return Measured(plan.inputs[:1], *np.full((2, 1, len(points)), np.nan)), [0]
    names = {net.lower(): net for net in (*network.inputs, *points)} | {
        n.lower(): net for net, n in network.pads.items()
    }
    columns, lines = read_readings(path, names)
    with naming(split_part(path)[0]):
        empty = Column(np.full(len(lines), np.nan), np.zeros(len(lines)))
        _check_sizes(columns, lines, network)
        given, volts = (
            np.column_stack([columns.get(net, empty).volts for net in own]) for own in (network.inputs, points)
        )
        inputs = _whole_inputs(given, columns.get(VECTOR, empty).volts, lines, plan, network.inputs)
    steps = _steps(volts, np.column_stack([columns.get(net, empty).steps for net in points]))
    first = dict[bytes, int]()
    for row, own in enumerate(inputs):
        kept, is_read = first.setdefault(own.tobytes(), row), ~np.isnan(volts[row])
        volts[kept, is_read], steps[kept, is_read] = volts[row, is_read], steps[row, is_read]
    rows = list(first.values())
    return Measured(inputs[rows], volts[rows], steps[rows]), [lines[row] for row in rows]


def _check_sizes(columns: Mapping[str, Column], lines: Sequence[int], network: Network) -> None:
    supply = network.board.supply
    for net, (volts, _) in columns.items():
        too_large = (np.abs(volts - supply.common) > MOST_SPANS * supply.span) & (net != VECTOR)
        for row in np.flatnonzero(too_large).tolist():
            raise InputError(
                f"line {lines[row]} has {volts[row]:g} V on {network.pads.get(net, net)}, which a board on {supply} "
                "cannot have. Give volts, or put (mV) after the column's name."
            )


def _whole_inputs(
    given: np.ndarray, numbers: np.ndarray, lines: Sequence[int], plan: Plan, names: Sequence[str]
) -> np.ndarray:
    """An input that is left empty is as its vector asks. That is known by its number, or else by the other inputs."""
    inputs, varies = given.copy(), np.ptp(plan.inputs, axis=0) > 0
    for row, (own, number, line) in enumerate(zip(given, numbers, lines, strict=True)):
        is_empty = np.isnan(own)
        if not (is_empty & varies).any():
            vector = 0
        elif not np.isnan(number):
            if number not in range(1, len(plan.inputs) + 1):
                raise InputError(f"line {line} names vector {number:g}, but they run from 1 to {len(plan.inputs)}.")
            vector = int(number) - 1
        elif np.isnan(given[:, varies]).all() and len(lines) == len(plan.inputs):
            vector = row
        else:
            alike = np.flatnonzero(np.isclose(plan.inputs, own, atol=0.02)[:, ~is_empty].all(axis=1))
            if alike.size != 1:
                lacking = names[np.flatnonzero(is_empty & varies)[0]]
                raise InputError(f"line {line} has no volts for {lacking}. Give them, or add the column {VECTOR}.")
            vector = alike[0]
        inputs[row, is_empty] = plan.inputs[vector, is_empty]
    return inputs + 0.0


def _steps(volts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A meter resolves a small reading no worse than a larger one, whatever zeros were dropped from it."""
    order = np.argsort(-np.abs(volts), axis=None)  # empty cells come last
    finest = np.zeros(volts.size)
    finest[order] = np.minimum.accumulate(steps.ravel()[order])
    return finest.reshape(volts.shape)


def _without_copies(plan: Plan, measured: Measured) -> tuple[Measured, list[str]]:
    """No meter gives the expected volts to a tenth of a millivolt, time after time."""
    vectors = nearest(plan.inputs, measured.inputs)
    expected, is_read = plan.expected[vectors], ~np.isnan(measured.volts)
    is_same, is_odd = measured.volts == expected, is_read & (expected.round(3) != expected)
    if np.sum(is_same & is_odd) < max(FEWEST_COPIES, COPIED_SHARE * is_odd.sum()):
        return measured, []
    if np.array_equal(is_same, is_read):
        return measured, [f"These volts are those of {VECTORS_FILE}, and say nothing of a board. Enter your readings."]
    # A round value in a cell that was asked for may well have been read.
    is_same &= is_odd | ~plan.first[vectors]
    warning = (
        f"{is_same.sum()} cells still have the volts of {VECTORS_FILE}, and are left out. Empty what you did not read."
    )
    return measured._replace(volts=np.where(is_same, np.nan, measured.volts)), [warning]
