"""How often `bringup` fails a good board, how often it names a faulty part, and what its corrections gain.

python benchmarks/bringup.py FOLDER ... [--good N] [--faults N] [--trimmed N] [--seed N]

Each folder is one that `build` wrote. All readings come from ngspice: parts are drawn, and faults put in, by editing
the cards of solver.lib, and a meter's errors are added to the inputs and to the readings. A fault is harmful if it
moves an output by 1 % of the pin's range, at a vector or at an input that the board was signed off for. On a whole
controller, whose open loop rests at a limit, any pad counts as an output.

Each board is judged twice: as by one who takes just the readings that `bringup` asks for, round after round, and with
every cell of the table filled in.
"""

import argparse
import csv
import json
import re
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import neurospice
from neurospice.analysis.bringup.evidence import Evidence
from neurospice.analysis.bringup.suspects import Suspect, suspects
from neurospice.analysis.bringup.symptoms import Symptom, unread_pads
from neurospice.bringing_up import Bringup
from neurospice.common.arrays import Array
from neurospice.netlist_gen.opamp.spice import library
from neurospice.netlist_gen.opamp.variations import BoardVariations
from neurospice.reports.stored_board import read_board
from neurospice.reports.tables import format_table
from neurospice.sim.ngspice.process import find_ngspice

# The meter: the standard deviations of its gain and of its noise, and its last digit.
GAIN, NOISE, DECIMALS = 3e-4, 1e-3, 3
HARM = 0.01
# A wrong resistor is this many times its value: a step or two of E96, a swapped digit or a wrong decade.
RATIOS = (1.024, 1 / 1.024, 1.05, 1 / 1.05, 1.2, 1 / 1.2, 2.0, 0.5, 10.0, 0.1)
KINDS, NOT_SIMULATED = ("wrong", "open", "wrong", "short", "reversed", "dead"), "not simulated"
SIGNED_OFF_INPUTS = 4
EDGES = (20, 300, 2)  # in time constants


class Fault(NamedTuple):
    part: str
    kind: str
    cards: str  # that take the place of the part's own


class Bench:
    """A folder's board in ngspice. Each row of inputs is held until the board rests, and then read."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.interface = folder, json.loads((folder / "interface.json").read_text())
        self.header, *rows = csv.reader((folder / "bringup.csv").read_text().splitlines())
        self.pins = {pin["name"]: pin for pin in self.interface["pins"]}
        self.inputs = [name for name in self.header if self.pins.get(name, {}).get("direction") == "input"]
        self.points = self.header[1 + len(self.inputs) :]
        self.vectors = np.array(rows, dtype=float)[:, 1 : 1 + len(self.inputs)]
        self.is_output = np.array([name in self.pins for name in self.points])
        self.board = read_board(folder).board
        self._variations = BoardVariations(self.board, lambda board: board, "uniform")  # type: ignore[arg-type,return-value]

    def drawn(self, number: int) -> str:
        """The vectors overrule the board's own clock, which is left out since it would keep ngspice's steps short."""
        text = library(self._variations.drawn(1, number), [])  # type: ignore[arg-type]
        return re.sub(r"(?s)\* ---- clock ----.*?(?=\* ----)", "", text)

    def signed_off(self) -> Array:
        runs = [run["volts"] for key in ("corners", "samples") for run in self.interface[key]]
        usual = dict(zip(self.inputs, self.vectors[0], strict=True))
        rows = [[(usual | volts)[name] for name in self.inputs] for volts in runs]
        return np.reshape(rows[:: max(len(rows) // SIGNED_OFF_INPUTS, 1)], (-1, len(self.inputs)))

    def volts(self, text: str, inputs: Array) -> Array:
        """On the points. NaN if ngspice fails at each of a few speeds of the inputs' edges."""
        for edge in EDGES:
            # The first row is also held while the board powers up.
            found = self._run(text, np.vstack([inputs[0], inputs]), edge * self.interface["tau"])[1:]
            if not np.isnan(found).any():
                break
        return found

    def _run(self, text: str, inputs: Array, edge: float) -> Array:
        """Long steps of the backward Euler method take the board to rest in a few."""
        pads = {point["name"]: f"x1.{point['net']}" for point in self.interface["test_points"]}
        hold = max(30 * (self.interface["run_time"] or 0.3), 30 * EDGES[0] * self.interface["tau"])
        cards = ["bench", text, f"X1 {' '.join(self.pins)} solver"]
        cards += [f"Rload_{name} {name} 0 {self.pins[name]['load']}" for name in self.points if name in self.pins]
        for name, column in zip(self.inputs, inputs.T, strict=True):
            corners = [(k * hold + at, volts) for k, volts in enumerate(column) for at in (edge, hold)]
            cards.append(f"V_{name} {name} 0 PWL(0 0 {' '.join(f'{t:.12g} {v:.7g}' for t, v in corners)})")
        cards += [
            ".options method=gear maxord=1 reltol=1e-4 trtol=1e4 chgtol=1e-6 abstol=1e-7 vntol=1e-4 noinit",
            ".control",
        ]
        probes = " ".join(f"v({pads.get(name, name)})" for name in self.points)
        cards += [
            f"save {probes}",
            f"tran {edge} {len(inputs) * hold} 0 {hold / 2} uic",
            "set wr_singlescale",
            f"wrdata out {probes}",
            "quit",
            ".endc",
            ".end",
        ]
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "bench.cir").write_text("\n".join(cards))
            try:
                subprocess.run(
                    [find_ngspice(), "-b", "-n", "bench.cir"],
                    cwd=scratch,
                    capture_output=True,
                    timeout=60,
                    env={"OMP_NUM_THREADS": "1"},
                )
                table = np.loadtxt(Path(scratch, "out"), ndmin=2)
            except (OSError, subprocess.TimeoutExpired):
                table = np.zeros((1, 1 + len(self.points)))
        ends = np.arange(1, len(inputs) + 1) * hold - 1e-4 * hold
        return np.column_stack([np.interp(ends, table[:, 0], column, right=np.nan) for column in table[:, 1:].T])

    def read(self, text: str, seed: int, more: Array | None = None) -> tuple[Array, Array]:
        """The meter's readings at the vectors, and the true volts there and at any more inputs."""
        random = np.random.default_rng(seed)
        gain = 1 + GAIN * random.standard_normal()
        is_set = np.array([self.pins[name]["kind"] in ("analog", "power") for name in self.inputs])
        applied = np.where(
            is_set, (self.vectors + NOISE * random.standard_normal(self.vectors.shape)) / gain, self.vectors
        )
        true = self.volts(text, applied if more is None else np.vstack([applied, more]))
        seen = true[: len(applied)]
        return (gain * seen + NOISE * random.standard_normal(seen.shape)).round(DECIMALS), true

    def judged(self, readings: Array, taken: Array | bool = True, *, trims: bool = False) -> Bringup:
        """The corrections take most of a good board's time, so the folder gets no exact answers unless they count."""
        stored = json.loads((self.folder / "bringup.json").read_text())
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copy(self.folder / "board.json", scratch)
            Path(scratch, "bringup.json").write_text(json.dumps(stored if trims else stored | {"answers": None}))
            Path(scratch, "readings.csv").write_text(self.table(np.where(taken, readings, np.nan)))
            return neurospice.bringup(scratch, Path(scratch, "readings.csv"))

    def followed(self, readings: Array) -> tuple[Bringup, int]:
        """The verdict once nothing more is asked for, and the rounds that it took."""
        taken, rounds = self.first.copy(), 0
        while True:
            rounds += 1
            # The first guesses take long, and have no say in which pads are asked for while the cell is unknown.
            with patch("neurospice.analysis.bringup.verdict.suspects", _suspects_of_one_cell):
                found = self.judged(readings, taken)
            if not self._add(found, taken):
                return found, rounds

    def _add(self, found: Bringup, taken: Array) -> int:
        before = taken.sum()
        for each in found.to_dict()["next"]:
            taken[each["vector"] - 1, self.points.index(each["point"])] = True
        return taken.sum() - before

    def table(self, readings: Array) -> str:
        rows = np.c_[np.arange(1, len(readings) + 1), self.vectors, readings]
        return format_table([self.header, *([f"{v:.7g}".replace("nan", "") for v in row] for row in rows)], "csv")

    @cached_property
    def first(self) -> Array:
        """The readings that `bringup` asks for before it has any."""
        taken = np.zeros((len(self.vectors), len(self.points)), dtype=bool)
        self._add(neurospice.bringup(self.folder), taken)
        return taken


def _suspects_of_one_cell(evidence: Evidence, symptoms: Sequence[Symptom]) -> list[Suspect]:
    return (
        suspects(evidence, symptoms) if symptoms[0].is_faint or not unread_pads(evidence.network, symptoms[0]) else []
    )


def faults_of(text: str, low_rail: str) -> Iterator[Fault]:
    """Every fault that is tried, as the cards that take the place of one in the subcircuit."""
    for card in text[text.index(".subckt solver") :].replace("\n+", " ").splitlines():
        name, *words = card.split()
        if re.fullmatch(r"R\d+", name):
            yield from (Fault(name, "wrong", f"{name} {words[0]} {words[1]} {float(words[2]) * k:g}") for k in RATIOS)
        if re.fullmatch(r"[RD]\d+", name):
            yield Fault(name, "open", f"R{name}_open {words[0]} {words[1]} 1e12")
            yield Fault(name, "short", f"R{name}_short {words[0]} {words[1]} 0.1")
        if re.fullmatch(r"D\d+", name):
            yield Fault(name, "reversed", " ".join([name, words[1], words[0], *words[2:]]))
        if name.startswith("XU") and len(words) > 5 and words[2] == "vcc":
            for rail, ohms in (("0", 1e12), ("vcc", 50), (low_rail, 50)):
                yield Fault(name[1:], "dead", f"R{name}_dead {words[4]} {rail} {ohms}")


def with_fault(text: str, fault: Fault) -> str:
    models, solver = text.replace("\n+", " ").split(".subckt solver")
    return f"{models}.subckt solver" + re.sub(rf"(?m)^X?{fault.part} .*$", fault.cards, solver)


def faulty(bench: Bench, count: int, seed: int = 2) -> Iterator[tuple[Fault, Array]]:
    """Harmful faults with their readings. Each drawn board gets one of each kind in turn."""
    random, more, low_rail = (
        np.random.default_rng(seed),
        bench.signed_off(),
        "0" if bench.board.supply.single else "vee",
    )
    counts = [(name in bench.pins and name != "overload") or "loop" in bench.interface for name in bench.points]
    halves = [
        np.ptp(bench.pins[n]["range_volts"]) / 2 if n in bench.pins else bench.board.full_scale for n in bench.points
    ]
    for number in range(1000 * seed, 1000 * seed + count):
        text = bench.drawn(number)
        faults, good = list(faults_of(text, low_rail)), bench.read(text, number, more)[1]
        for own in filter(None, ([fault for fault in faults if fault.kind == kind] for kind in KINDS)):
            fault = own[random.integers(len(own))]
            readings, true = bench.read(with_fault(text, fault), number, more)
            if np.isnan(true).any():
                yield fault._replace(kind=NOT_SIMULATED), readings
            elif (np.abs(true - good) / halves)[:, counts].max() > HARM:
                yield fault, readings
                if not (count := count - 1):
                    return


def worst_errors(
    bench: Bench, text: str, corrections: Sequence[Mapping], exact: tuple[Array, Array]
) -> tuple[float, float]:
    """Over a grid of an MPC's range, as shares of half the move's span: without and with the corrections."""
    (states, moves), errors = exact, []
    for changes in ({}, {each["pin"]: each for each in corrections}):
        pins = {name: pin | changes.get(name, {}) for name, pin in bench.pins.items()}
        inputs = np.tile(bench.vectors[0], (len(states), 1))
        for k, pin in enumerate(pins[name] for name in bench.inputs):
            if pin["signal"]:
                inputs[:, k] = pin["volts_per_unit"] * (states[:, pin["index"][0]] - pin["offset"])
        move = pins[bench.points[0]]
        found = bench.volts(text, inputs)[:, 0] / move["volts_per_unit"] + move["offset"]
        errors.append(float(np.abs(found - moves).max() / (np.ptp(moves) / 2)))
    return errors[0], errors[1]


def exact_moves(path: Path) -> tuple[Array, Array]:
    """At the vertices of the MPC's regions, and a little way inside each."""
    from neurospice.circuits.reductions.mpc.partition import Partition
    from neurospice.circuits.reductions.mpc.regions import RegionSampler, Solver

    problem = neurospice.read(path)
    solver = Solver(problem.condensed, len(problem.condensed.H))
    partition = Partition(RegionSampler(solver, *problem.ranges["x0"]))
    regions = [polytope.vertices @ partition.to_state.T for _, polytope in partition.regions]
    states = np.vstack([own + share * (own.mean(axis=0) - own) for own in regions for share in (1e-4, 0.04)])[:, :-1]
    states = states[np.unique(states.round(2), axis=0, return_index=True)[1]]
    return states, np.array([solver.solve(state).plan[0] for state in states])


def measure(folder: Path, good: int, faults: int, seed: int) -> list[str]:
    """A good board counts as failed unless it passes on the first readings, and also on all."""
    bench, tally, more = Bench(folder), Counter[str](), []
    for number in range(1000 * seed - good, 1000 * seed):
        readings, _ = bench.read(bench.drawn(number), number)
        found = [bench.judged(readings, taken) for taken in (bench.first, True)]
        if doubted := [each for each in found if each.status != "passed"]:
            print(f"{folder.name}: good board {number} gave {doubted[0].status}: {doubted[0].message}", flush=True)
        tally["failed"] += bool(doubted)
    for fault, readings in faulty(bench, faults, seed) if faults else ():
        tally[NOT_SIMULATED if fault.kind == NOT_SIMULATED else "faults"] += 1
        if fault.kind != NOT_SIMULATED:
            followed, rounds = bench.followed(readings)
            more.append((rounds, followed.to_dict()["readings"] - bench.first.sum()))
            tally["passed"] += followed.status == "passed"
            for how, found in (("as asked", followed), ("on all", bench.judged(readings))):
                tally[how] += (is_named := fault.part.rstrip("ABCD") in found.suspects[:3])
                if not is_named:
                    print(f"{folder.name}, {how}: '{fault.cards}' gave {', '.join(found.suspects) or found.status}")
    shares = [f"{tally[key]} of {tally['faults']}" for key in ("as asked", "on all", "passed")]
    effort = "{:g} rounds, {:g} readings".format(*np.median(more or [(0, 0)], axis=0))
    return [
        folder.name,
        str(bench.first.sum()),
        f"{tally['failed']} of {good}",
        *shares,
        effort,
        str(tally[NOT_SIMULATED]),
    ]


def trimmed(folder: Path, problem: Path, count: int, seed: int) -> list[list[str]]:
    bench, exact, rows = Bench(folder), exact_moves(problem), {"first": [], "all": []}
    for number in range(1000 * seed - count, 1000 * seed):
        text = bench.drawn(number)
        readings, _ = bench.read(text, number)
        for name, taken in (("first", bench.first), ("all", True)):
            if (found := bench.judged(readings, taken, trims=True).to_dict())["status"] == "passed":
                rows[name].append(
                    [found["worst_case"]["error"], *worst_errors(bench, text, found["corrections"], exact)]
                )
    table = [["readings", "boards", "median worst error", "corrected", "estimate is off by"]]
    for name, own in rows.items():
        guess, before, after = np.transpose(own)
        table.append(
            [name, str(len(own)), *(f"{np.median(each):.3%}" for each in (before, after, np.abs(guess - before)))]
        )
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--good", type=int, default=100, help="good boards for each folder")
    parser.add_argument("--faults", type=int, default=100, help="harmful faults for each folder")
    parser.add_argument("--trimmed", type=int, default=0, help="boards of the first folder to correct")
    parser.add_argument(
        "--problem", type=Path, default=Path(__file__).parents[1] / "examples" / "buck.toml", help="its MPC"
    )
    parser.add_argument("--seed", type=int, default=1, help="other seeds give other boards and faults")
    args = parser.parse_args()
    header = ["board", "first readings", "good ones that fail", "faulty part in the first three, as asked", "on all"]
    header += ["faulty ones that pass", "median effort", "not simulated"]
    print(format_table([header, *(measure(folder, args.good, args.faults, args.seed) for folder in args.folders)]))
    if args.trimmed:
        print(format_table(trimmed(args.folders[0], args.problem, args.trimmed, args.seed)))


if __name__ == "__main__":
    main()
