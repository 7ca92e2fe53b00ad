"""Changes each weight and each limit of an MPC by 20 %, one at a time, and fits it to the copper of a built board.

    python benchmarks/retuning.py PROBLEM FOLDER [--share 0.2] [--only NAME ...] [--fit-only] [--out FOLDER]

PROBLEM is the TOML file that FOLDER was built from. A name is a key, such as R, or a change, such as "Q[2] -20 %".
"""

import argparse
import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import neurospice
from neurospice.reports.rework import rework_rows
from neurospice.retuning import retune

WEIGHTS = ("Q", "R", "S", "P")
LIMITS = tuple(f"{signal}_{side}" for signal in ("u", "du", "y") for side in ("lower", "upper"))
HEADS = ("change", "status", "yield", "parts reworked", "CPU s")


def changes(data: dict[str, Any], share: float) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each entry that a share can change. A symmetric matrix stays so."""
    for key in (key for key in (*WEIGHTS, *LIMITS) if key in data):
        values = np.array(data[key], dtype=float)
        entries = [at for at in np.ndindex(values.shape) if values[at] and np.isfinite(values[at]) and at >= at[::-1]]
        for at in entries:
            name = key if len(entries) == 1 else f"{key}[{','.join(str(k + 1) for k in dict.fromkeys(at))}]"
            for change in (share, -share):
                changed = values.copy()
                changed[at] = changed[at[::-1]] = values[at] * (1 + change)
                yield f"{name} {100 * change:+.0f} %", data | {key: changed}


def measured(data: dict[str, Any], like: Path, out: Path, fit_only: bool) -> list[str]:
    try:
        problem = neurospice.MPC(**data)
        if fit_only:
            fitted = retune(like, [problem], None, {}, None, lambda _: None, pcb=False, plant=None)
            assert fitted.earlier
            return ["fitted", "-", str(len([*rework_rows(fitted.earlier, fitted.compiled.circuit.board)]))]
        built = neurospice.build(problem, out, like=like).to_dict()
        return [built["status"], f"{100 * (built['yield'] or 0):.1f} %", str(len(built["rework"]))]
    except neurospice.InputError as refusal:
        return [f"refused: {refusal}", "-", "-"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--share", type=float, default=0.2)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--fit-only", action="store_true", help="leave out the sign-off, which takes most of the time")
    parser.add_argument("--out", type=Path, help="keep the retuned boards' folders here")
    asked = parser.parse_args()
    data = {key: value for key, value in tomllib.loads(asked.problem.read_text()).items() if key != "kind"}
    print(*HEADS, sep="\t")
    with tempfile.TemporaryDirectory() as scratch:
        for name, changed in changes(data, asked.share):
            if name.startswith(tuple(asked.only)):
                began = time.process_time()
                found = measured(changed, asked.folder, Path(asked.out or scratch, name), asked.fit_only)
                print(name, *found, f"{time.process_time() - began:.0f}", sep="\t", flush=True)


if __name__ == "__main__":
    main()
