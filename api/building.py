"""`neurospice.build` and `neurospice.write`: from a problem to files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from neurospice.analysis.plant import as_plants
from neurospice.circuits.design import Design
from neurospice.circuits.problems import Problem
from neurospice.circuits.settings import DEFAULT_RANGE, choice, real
from neurospice.common.errors import InputError
from neurospice.common.progress import progress
from neurospice.compiler.chip_signoff import sign_off_chip
from neurospice.compiler.controller_signoff import sign_off_loop
from neurospice.compiler.layout import finish_board
from neurospice.compiler.retune import loop_room
from neurospice.compiler.signoff import sign_off
from neurospice.compiler.targets import FLOWS, Compiled, compile_board, compile_chip
from neurospice.frontends.files.problem_writer import write_problem
from neurospice.interface import NetChoice, WholeController, as_problem, design_for
from neurospice.reports.board_folder import MANIFEST_FILE, BoardFiles, CommonFiles, check_board_folder, save_board
from neurospice.reports.chip_folder import ChipFiles
from neurospice.reports.plots import draw_run, shown_or_saved
from neurospice.reports.rework import REWORK, rework_rows
from neurospice.reports.tradeoff import draw_tradeoff
from neurospice.reports.whole_board import ControllerFiles
from neurospice.retuning import check_like, recipe_of, retune
from neurospice.sim.ngspice.process import find_ngspice


def build(
    problem: Any,
    folder: str | os.PathLike[str],
    net: NetChoice = None,
    *,
    pcb: bool = False,
    tol: float | None = None,
    target_yield: float | None = None,
    plant: Any = None,
    like: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> "Build":
    """Design one board for a problem or a list of them, check it in ngspice, and write its files in `folder`.

    With a `target_yield`, the parts get the cheapest grades that reach it. With `pcb`, the board is also laid out.
    If KiCad is then missing or fails, the other files are written before its error is raised.
    A whole controller's loop must also hold on `plant`, which may be a list. With level="cmos" it is a chip.
    With `like`, the folder of an earlier build, the problem is fitted to that board by changing resistors.
    """
    built = Build(problem, folder, net, settings, tol, target_yield, pcb=pcb, plant=plant, like=like)
    if built.kicad_error:
        raise built.kicad_error
    return built


class Build:
    """A board whose files were written. Its attributes are the keys of `build --json`."""

    status: str
    message: str
    warnings: list[str]
    files: list[str]
    notes: list[str]

    @progress(None, "building")
    def __init__(
        self,
        problem: Any,
        folder: str | os.PathLike[str],
        net: NetChoice,
        settings: Mapping[str, Any],
        tol: float | None,
        target_yield: float | None,
        *,
        pcb: bool,
        plant: Any = None,
        like: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"folder must be a path, not {type(folder).__name__}. Give several problems as one list.")
        if like is not None:
            check_like(like, folder)
        check_board_folder(folder, pcb=pcb)
        problems = (problem or [None]) if isinstance(problem, list | tuple) else [problem]
        board = design_board(
            [as_problem(each) for each in problems], net, settings, tol, target_yield, pcb=pcb, plant=plant, like=like
        )
        notes = save_board(folder, board.files)
        self._record = board.to_dict() | {"files": [*board.files, MANIFEST_FILE], "notes": notes}
        if isinstance(board, CommonFiles) and board.earlier:
            self._record["rework"] = rework = list(rework_rows(board.earlier, board.board))
            notes.append(f"{REWORK} lists the parts to change on the board in {like}: {len(rework)} in all.")
            if rework and board.layout:
                notes.append(f"The silkscreen stays, so mark a reworked board as rev {board.board.revision}.")
        vars(self).update(self._record, yield_=self._record["yield"])
        self._board = board
        self._summary, self.exit_code, self.kicad_error = str(board), board.exit_code, board.kicad_error

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dict(self._record)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the loop, or of the boards that were tried. It is saved if a path is given."""
        board = self._board
        if isinstance(board, ControllerFiles):
            return shown_or_saved(partial(draw_run, board.study.worst), path)
        if not isinstance(board, BoardFiles) or not board.compiled.tradeoff:
            raise InputError("this build compared no boards, so it has no plot. Use simulate for its transient.")
        return shown_or_saved(partial(draw_tradeoff, board.compiled.tradeoff, board.design.problem), path)

    def __str__(self) -> str:
        return self._summary

    def __repr__(self) -> str:
        return f"<Build {self.status}: {len(self.files)} files>"


def design_board(
    problems: Sequence[Problem],
    net: NetChoice,
    settings: Mapping[str, Any],
    tol: float | None = None,
    target_yield: float | None = None,
    *,
    pcb: bool = False,
    plant: Any = None,
    like: str | os.PathLike[str] | None = None,
) -> BoardFiles | ControllerFiles | ChipFiles:
    settings = {**({"default_range": DEFAULT_RANGE} if like is None else {}), **settings}
    level = choice("level", settings.pop("level", "opamp"), FLOWS)
    if level not in ("opamp", "cmos"):
        raise InputError(
            "a board is made of real parts, so build works only at the op-amp level, or for a chip with --level cmos. "
            "Leave out the level, or use 'neurospice netlist' for an ideal deck."
        )
    if target_yield is not None:
        target = real("--target-yield (a share, such as 0.95)", target_yield, 0, 1)
        if settings.setdefault("min_yield", target) != target:
            raise InputError("--target-yield and the setting min_yield differ. Give only one of them.")

    def design(changed: Mapping[str, Any]) -> Design:
        return design_for(problems, net, level, {**settings, **changed}, tol)

    if level == "cmos":
        if pcb or as_plants(plant) or like is not None:
            raise InputError("a chip has no layout, and is not built for a plant. Leave out --pcb, --plant and --like.")
        find_ngspice()
        return ChipFiles(sign_off_chip(compile_chip(design({}))))

    def compile_whole(design: Design) -> Compiled:
        return WholeController(design, plant=plant).compiled

    is_whole = problems[0].is_whole
    if not is_whole and as_plants(plant):
        raise InputError("only a whole controller is built for a plant. Add mismatch or sensors, or leave it out.")
    # A board that exists keeps its grades, unless it needs finer ones.
    sign: Any = partial(
        sign_off_loop if is_whole else sign_off, choose_grades=target_yield is not None and like is None
    )
    if like is not None:
        signed = retune(like, problems, net, settings, tol, sign, pcb=pcb, plant=plant)
    else:
        signed = finish_board(design, compile_whole if is_whole else compile_board, sign, pcb=pcb)
        room = loop_room(signed.signoff) if is_whole else ()
        signed = replace(signed, recipe=recipe_of(signed.compiled.design, problems, settings, tol, room))
    return ControllerFiles(signed) if is_whole else BoardFiles(signed)


def write(problem: Any, path: str | os.PathLike[str]) -> None:
    """Write a problem as a .toml or .json file, whole or not at all, for `read` and the commands."""
    write_problem(as_problem(problem), path)
