"""`build --like`: a changed problem on the board in a folder, with the settings that this was built with."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from scipy.sparse import issparse

from neurospice.circuits.catalogue import all_nets
from neurospice.circuits.controller import Controller
from neurospice.circuits.design import Design
from neurospice.circuits.problems import Problem
from neurospice.circuits.settings import described
from neurospice.common.errors import InputError
from neurospice.common.units import quantity
from neurospice.compiler.layout import FinishedBoard, LoopRecipe, Recipe
from neurospice.compiler.retune import retuned_board, retuned_controller
from neurospice.compiler.search import other_formulations
from neurospice.compiler.specify import specified
from neurospice.interface import AUTO, NetChoice, WholeController, design_for
from neurospice.netlist_gen.opamp.board import Board
from neurospice.netlist_gen.opamp.options import Options, read_options
from neurospice.netlist_gen.pcb.kicad_cli import KicadError
from neurospice.reports.stored_board import as_stored, read_board, read_layout, read_recipe
from neurospice.sim.ngspice.run import check_ngspice_can_run

# Of the board's settings, only these may differ. They say which resistors to buy.
FREE_SETTINGS = ("series", "resistor_tolerance")


def recipe_of(
    design: Design,
    problems: Sequence[Problem],
    settings: Mapping[str, Any],
    tol: float | None,
    room: Sequence[float] = (),
) -> Recipe:
    built, loop = design.problem, None
    if isinstance(built, Controller):
        loop = LoopRecipe(built.steps, tuple(built.observer_times), built.mpc.pwm, room)
    # A whole controller's board does not depend on where in their ranges its inputs lie.
    free = problems[0].input_names if loop else ()
    try:
        data = [{key: value for key, value in each.data().items() if key not in free} for each in problems]
        told = data, [each.ranges for each in (*problems, built)], as_stored(settings), tol
        digest = hashlib.sha256(json.dumps(told, sort_keys=True, default=_numbers).encode()).hexdigest()
    except (AttributeError, TypeError):  # it has formulas or functions
        digest = ""
    return Recipe(problems[0].kind, digest, design.net.name, design.coordinates.description, settings, tol, loop)


def _numbers(array: Any) -> Any:
    return (array.toarray() if issparse(array) else array).tolist()


def check_like(like: object, folder: str | os.PathLike[str]) -> None:
    if not isinstance(like, str | os.PathLike):
        raise InputError(f"like must be the folder of an earlier build, not {type(like).__name__}.")
    if not os.path.isdir(like):
        raise InputError(f"--like takes the folder that build wrote, and {like} is not a folder.")
    if os.path.isdir(folder) and os.path.samefile(like, folder):
        raise InputError(
            f"{like} is the only record of the board as it stands, which rework.csv starts from. Give another --out."
        )


def retune(
    folder: str | os.PathLike[str],
    problems: Sequence[Problem],
    net: NetChoice,
    given: Mapping[str, Any],
    tol: float | None,
    sign_off: Callable[[Any], Any],
    *,
    pcb: bool,
    plant: Any,
) -> FinishedBoard[Any]:
    board, recipe, layout, kicad_error = read_board(folder).board, read_recipe(folder), None, None
    try:
        layout = read_layout(folder)
    except KicadError as error:
        kicad_error = error if pcb else None
    if pcb and not layout and not kicad_error:
        raise InputError(f"{folder} was built without --pcb, so it has no layout to keep. Leave out --pcb or --like.")
    if recipe.kind != problems[0].kind or bool(recipe.loop) != problems[0].is_whole:
        raise InputError(
            f"{folder} holds a board for another kind of problem, with net {recipe.net}. Leave out --like."
        )
    settings, tol = {**recipe.settings, **given}, recipe.tol if tol is None else tol
    design = _design(problems, net, settings, tol, recipe)
    is_same = bool(recipe.digest) and recipe_of(design, problems, settings, tol).digest == recipe.digest
    _check_settings(given, recipe, design, board)
    check_ngspice_can_run(design.system, advice="Build a smaller problem.")
    if recipe.loop:
        _check_pwm(design, recipe.loop.pwm)
        plants = WholeController(design, plant=plant).plants
        compiled: Any = retuned_controller(board, design, plants, recipe.loop, is_same=is_same)
    else:
        forms = (design, *other_formulations(design), *other_formulations(design, in_reserve=True))
        design = next((each for each in forms if each.coordinates.description == recipe.conditioning), design)
        compiled = retuned_board(board, specified(design.retimed(board.tau)), is_same=is_same)
    recipe = recipe_of(compiled.design, problems, settings, tol, recipe.loop.room if recipe.loop else ())
    return FinishedBoard(compiled, sign_off(compiled), layout, kicad_error, recipe, board)


def _design(
    problems: Sequence[Problem], net: NetChoice, settings: Mapping[str, Any], tol: float | None, recipe: Recipe
) -> Design:
    """With the board's own net, where that takes the new problem."""
    if net in (None, AUTO) and not recipe.loop:
        if recipe.net not in {each.name for each in all_nets()}:
            raise InputError(f"that board has a net of your own, {recipe.net}. Give it again with --net.")
        with suppress(InputError):
            return design_for(problems, recipe.net, "opamp", settings, tol)
    return design_for(problems, net, "opamp", settings, tol)


def _check_pwm(design: Design, hertz: float | None) -> None:
    assert isinstance(design.problem, Controller)
    if hertz and design.problem.mpc.pwm not in (None, hertz):
        raise InputError(
            f"that board's PWM runs at {quantity(hertz, 'Hz')}, and --like does not change an oscillator. "
            "Keep pwm at that, or build without --like."
        )


def _check_settings(given: Mapping[str, Any], recipe: Recipe, design: Design, board: Board) -> None:
    """The board's own settings may be repeated, but not changed."""
    own = {key: value for key, value in recipe.settings.items() if key in design.settings.level_options}

    def read(changed: Mapping[str, Any]) -> Options:
        options = {**own, "opamp": board.opamp.name if str(own.get("opamp", AUTO)) == AUTO else own["opamp"], **changed}
        return read_options(replace(design, settings=replace(design.settings, level_options=options)))

    for key in (key for key in (*described(Options), "tau") if key in given and key not in FREE_SETTINGS):
        if key == "tau":
            differs = design.settings.tau != board.tau
        else:
            differs = str(given[key]) != AUTO and read({key: given[key]}) != read({})
        if differs and as_stored(given[key]) != recipe.settings.get(key):
            built = json.dumps(recipe.settings[key]) if key in recipe.settings else "its default"
            raise InputError(
                f"that board was built with {key} at {built}, and --like changes only resistors. Leave it out."
            )
