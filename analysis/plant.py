"""The plant of a closed loop: the MPC's own model, other matrices, or a SPICE subcircuit."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neurospice.circuits.problems import MPC
from neurospice.circuits.problems.checks import numbers, vector
from neurospice.circuits.problems.mpc import is_continuous
from neurospice.circuits.settings import flag, real
from neurospice.common.errors import InputError, unknown
from neurospice.common.reading import check_version
from neurospice.common.writing import declare_input, quoted
from neurospice.frontends.files.problem_file import VERSION, read
from neurospice.netlist_gen.loop import LinearPlant, SpicePlant
from neurospice.netlist_gen.spice.events import repeats_out_of_step, source_events
from neurospice.netlist_gen.spice.model_file import cards_of, checked_subcircuits, read_text

KEYS = ("A", "B", "E", "continuous", "load", "load_time", "version")
# In samples. A pulse source with a longer period is a load that comes and goes.
SLOWEST_CARRIER = 4.0


def as_plant(given: Any, model: MPC) -> LinearPlant | SpicePlant:
    """`given` is None, a file's path, a dict of matrices, a state-space model or another MPC."""
    if given is None:
        return LinearPlant(model.plant, model.continuous, "the model")
    if isinstance(given, str | os.PathLike):
        return _read(Path(given), model)
    return _linear(_keys_of(given, model), model, "other matrices")


def as_plants(given: Any) -> list[Any]:
    """The user may give none, one or a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _read(path: Path, model: MPC) -> LinearPlant | SpicePlant:
    text = read_text(path)
    declare_input(path)
    if re.search(r"^\s*\.subckt\s", text, re.IGNORECASE | re.MULTILINE):
        return _subcircuit(text, path, model)
    if re.search(r"""\bkind["']?\s*[=:]""", text):
        return _linear(_keys_of(read(path), model), model, quoted(path.name))
    try:
        keys = tomllib.loads("\n".join(text.splitlines()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} has no .subckt, and is not valid TOML: {error}. Correct it.") from None
    return _linear(keys, model, quoted(path.name))


def _keys_of(given: Any, model: MPC) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        return given
    if not all(hasattr(given, name) for name in ("A", "B", "dt")):
        raise InputError(f"a plant is a file, a dict of A and B, a state-space model or an MPC, not {given!r:.40}.")
    stated = given.continuous if isinstance(given, MPC) else is_continuous(given)
    continuous = model.continuous if stated is None else stated
    if stated is False and given.dt is not True and not np.isclose(given.dt, model.dt, rtol=1e-9, atol=0):
        raise InputError(f"the plant steps every {given.dt:g} s, but the MPC's dt is {model.dt:g}. Make them agree.")
    keys = _matrices(given) if isinstance(given, MPC) else {"A": given.A, "B": given.B}
    return {**{key: value for key, value in keys.items() if np.size(value)}, "continuous": continuous}


def _matrices(problem: MPC) -> dict[str, Any]:
    return dict(zip("ABE", np.split(problem.plant, np.cumsum(problem.B.shape), axis=1), strict=True))


def _linear(keys: Mapping[str, Any], model: MPC, label: str) -> LinearPlant:
    for key in keys:
        if key not in KEYS:
            raise unknown("key of a plant", key, KEYS)
    check_version(keys.get("version", VERSION), VERSION)
    if not keys.keys() & {*"ABE", "load"}:
        raise InputError("the plant has no matrices. Give those of A, B and E that differ from the model's.")
    continuous, blocks = flag("continuous", keys.get("continuous", model.continuous)), []
    for name, own in _matrices(model).items():
        if name not in keys and own.size and continuous != model.continuous:
            raise InputError(f"only one of the plant and the model is continuous, so the plant needs its own {name}.")
        block = numbers(f"the plant's {name}", keys.get(name, own))
        if block.shape != own.shape and not (block.ndim < 2 and 1 in own.shape and block.size == own.size):
            raise InputError(
                f"the plant's {name} has shape {block.shape}, but the model's has {own.shape}. Make them agree."
            )
        blocks.append(block.reshape(own.shape))
    if not keys.keys() & {"load", "load_time"}:
        return LinearPlant(np.hstack(blocks), continuous, label)
    if "load" not in keys:
        raise InputError("the plant has a load_time, but no load. Add one.")
    if not model.is_whole:
        raise InputError("only a whole controller takes a plant with a load. Add offset_free = true to the problem.")
    load = vector("the plant's load", keys["load"], len(model.A), f"A gives {len(model.A)} states")
    return LinearPlant(np.hstack(blocks), continuous, label, load, real("load_time", keys.get("load_time", 0), 0))


def _subcircuit(text: str, path: Path, model: MPC) -> SpicePlant:
    cards = cards_of(text)
    subcircuits = checked_subcircuits(cards, path)
    called = {word.lower() for card in cards if card[0] in "xX" for word in card.split()[1:]}
    tops = [name for name in subcircuits if name not in called]
    if len(tops) != 1:
        raise InputError(f"{path.name} must define one subcircuit that no other uses, but has {len(tops)}. Keep one.")
    for name in subcircuits:
        if name == "solver" or name.startswith("ns_"):
            raise InputError(f"{path.name} defines {name}, but solver and ns_... are the circuit's names. Rename it.")
    name, (n, m), w = tops[0], model.B.shape, model.E.shape[1]
    if len(subcircuits[name]) != m + n + w:
        raise InputError(
            f"the subcircuit {name} has {len(subcircuits[name])} nodes, but needs {m + n + w}: {m} for the move, then "
            f"{n} for the state and {w} for the disturbance, each at 1 V to the unit. Ground is node 0."
        )
    head = next(card.lower() for card in cards if card.lower().split()[:2] == [".subckt", name])
    takes_pwm = tuple(node.lower().startswith("pwm") for node in subcircuits[name][:m])
    parameters, label = tuple(re.findall(r"(\w+)\s*=", head)), f"the subcircuit of {quoted(path.name)}"
    text, states = "\n".join(cards), tuple(subcircuits[name][m : m + n])
    events, has_carrier = source_events(text, SLOWEST_CARRIER * model.dt)
    is_shaken = repeats_out_of_step(text, model.dt)
    return SpicePlant(name, text, parameters, label, takes_pwm, states, tuple(events), has_carrier, is_shaken)
