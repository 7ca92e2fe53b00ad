"""A board that is signed off for ordering.

If it is laid out, it is judged with the capacitance of its copper, and designed again if that was too much.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any, Generic, NamedTuple, TypeVar

from neurospice.circuits.design import Design
from neurospice.common.units import quantity
from neurospice.compiler.controller_signoff import LoopSignOff
from neurospice.compiler.lower import rounded_tau
from neurospice.compiler.search import size
from neurospice.compiler.signoff import SignOff
from neurospice.compiler.targets import Compiled
from neurospice.netlist_gen.opamp.bench import BoardCircuit
from neurospice.netlist_gen.opamp.board import Board
from neurospice.netlist_gen.opamp.limits import long_tracks
from neurospice.netlist_gen.opamp.options import read_options
from neurospice.netlist_gen.pcb.kicad_cli import KicadError
from neurospice.netlist_gen.pcb.layout import Layout, check_size, lay_out, title_lines
from neurospice.sim.ngspice.run import check_ngspice_can_run

MOST_REDESIGNS = 3
# A board that rings gets this many times the time constant, at most so often.
SLOWING, MOST_SLOWINGS = 2.5, 2
# Another allowance gives another board, whose nodes and tracks may be a little longer.
ROOM = 1.2
# A design's guess at its parts is at most this many times too high, so one far past the limit is refused unbuilt.
MOST_SIZE_PER_PART = 1.5


Found = TypeVar("Found", SignOff, LoopSignOff)


class LoopRecipe(NamedTuple):
    steps: int  # of its solver
    observer_times: tuple[float, ...]
    pwm: float | None  # in hertz
    room: Sequence[float]  # for each figure, the most that an ideal controller may have, if this board is to pass


class Recipe(NamedTuple):
    """What a build was told and what it chose, for a later one on the same board."""

    kind: str
    digest: str  # of the problems, the settings and the tolerance; empty unless they are all numbers
    net: str
    conditioning: str
    settings: Mapping[str, Any]
    tol: float | None
    loop: LoopRecipe | None  # of a whole controller


@dataclass(frozen=True, eq=False)
class FinishedBoard(Generic[Found]):
    compiled: Compiled[BoardCircuit]
    signoff: Found
    layout: Layout | None = None
    kicad_error: KicadError | None = None  # why there is no layout, though one was asked for
    recipe: Recipe | None = None
    earlier: Board | None = None  # the board whose copper it has


def finish_board(
    write: Callable[[Mapping[str, Any]], Design],
    compile_board: Callable[[Design], Compiled[BoardCircuit]],
    sign_off: Callable[[Any], Found],
    *,
    pcb: bool,
) -> FinishedBoard[Found]:
    """`write` gives the design with some of its settings changed. `sign_off` takes what `compile_board` gives.

    A board that rings is designed again with a longer time constant, unless that was given.
    """
    finished = _finished(write, compile_board, sign_off, pcb)
    if finished.compiled.design.settings.tau is None:
        for _ in range(MOST_SLOWINGS):
            if not (isinstance(finished.signoff, SignOff) and finished.signoff.rings):
                break
            slower = partial(_with_tau, write, rounded_tau(SLOWING * finished.compiled.circuit.tau))
            finished = _finished(slower, compile_board, sign_off, pcb)
    return finished


def _with_tau(write: Callable[[Mapping[str, Any]], Design], tau: float, changed: Mapping[str, Any]) -> Design:
    return write({**changed, "tau": tau})


def _finished(
    write: Callable[[Mapping[str, Any]], Design],
    compile_board: Callable[[Design], Compiled[BoardCircuit]],
    sign_off: Callable[[Any], Found],
    pcb: bool,
) -> FinishedBoard[Found]:
    design, kicad_error = write({}), None
    check_ngspice_can_run(design.system, advice="Build a smaller problem.")
    if pcb:
        try:
            return _routed(design, write, compile_board, sign_off)
        except KicadError as error:
            kicad_error = error
    compiled = compile_board(design)
    return FinishedBoard(compiled, sign_off(compiled), kicad_error=kicad_error)


def _routed(
    design: Design,
    rewrite: Callable[[Mapping[str, Any]], Design],
    compile_board: Callable[[Design], Compiled[BoardCircuit]],
    sign_off: Callable[[Any], Found],
) -> FinishedBoard[Found]:
    check_size(
        min(map(size, (design, *design.other_nets))) / MOST_SIZE_PER_PART, "the least number of parts to lay out"
    )
    allowances: dict[str, Any] = {}
    for redesigns_left in range(MOST_REDESIGNS, -1, -1):
        compiled = compile_board(design)
        circuit: BoardCircuit = compiled.circuit
        layout = lay_out(circuit.board, title_lines(circuit.board, design.problem.name, compiled.design.net.name))
        board = replace(circuit.board, copper=layout.copper)
        needed = max(layout.node_farads.values(), default=0.0)
        tracks = long_tracks(board, ROOM)
        if (needed <= board.stray and not tracks) or not redesigns_left or layout.unrouted:
            break
        if needed > board.stray:
            allowances["stray"] = ceil(ROOM * needed * 1e12) / 1e12
        if tracks:
            allowances["tracks"] = dict(read_options(design).tracks) | tracks
        design = rewrite(allowances)
    notes = [*circuit.notes]
    if needed > board.stray:
        notes.append(f"A summing node has {quantity(needed, 'F')} of copper, more than the design allowed for.")
    compiled = replace(compiled, circuit=replace(circuit, board=board, notes=notes))
    return FinishedBoard(compiled, sign_off(compiled), layout)
