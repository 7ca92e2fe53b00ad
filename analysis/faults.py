"""The faults of real parts that spoil a run, with the amplifiers and pins by name."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from neurospice.analysis.reference.base import NO_OPTIMUM
from neurospice.analysis.verdict import FINAL_STRETCH, Verdict
from neurospice.circuits.ir.stimulus import Stimulus
from neurospice.common.arrays import Array
from neurospice.netlist_gen.target import Circuit

MOST_NAMED = 4  # so that a message fits on two lines
# Below this share of the safe time constant, the margin may be used up.
USED_MARGIN = 0.75
# A run whose path matters is spoilt if an amplifier spends this share of it at a rail.
SPOILING_SHARE = 0.005


def first_few(items: list[str]) -> str:
    more = f" and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return ", ".join(items[:MOST_NAMED]) + more


def overdriven_pins(circuit: Circuit, stimulus: Stimulus) -> list[str]:
    past = circuit.overdriven_pins(stimulus)
    return [f"The inputs are past full scale on {first_few(past)}. State `ranges` that cover them."] if past else []


def with_short_tau(verdict: Verdict, circuit: Circuit, lag_simulated: bool) -> Verdict:
    """Blames a time constant that is too short. Equations without lag cannot vouch for such a board."""
    if circuit.tau >= circuit.safe_tau or verdict.status == "simulated":
        return verdict
    remedy = f"tau = {circuit.tau:.3g} s is too short for {circuit.device}: use {circuit.safe_tau:.3g} s or more."
    if verdict.status == "not_settled":
        return replace(verdict, message=f"{verdict.message.removesuffix(' A longer horizon may help.')} {remedy}")
    if verdict.status == "saturated":  # an oscillation that grows ends at the rails
        return replace(verdict, status="not_settled", message=f"The circuit runs into its rails. {remedy}")
    if verdict.status == "solved" and not lag_simulated and circuit.tau < USED_MARGIN * circuit.safe_tau:
        return replace(verdict, status="not_settled", message=f"The equations settle, but the parts may not. {remedy}")
    return verdict


def with_saturation(
    verdict: Verdict, circuit: Circuit, time: Array, volts: Mapping[str, Array], moving: bool
) -> Verdict:
    """`saturated`, if the answer is off or unchecked and an amplifier is held at its rail.

    The models work on past their input ranges, and real parts do not. So an input held there spoils any answer.
    """
    if verdict.status in ("infeasible", "unbounded") or time.size < 2:
        return verdict
    whole_run = moving or verdict.status == "simulated"
    spans = np.diff(np.maximum(time, 0.0 if whole_run else FINAL_STRETCH * time[-1]))
    long_enough = (SPOILING_SHARE if whole_run else 0.9) * spans.sum()
    for cell in circuit.amplifiers if verdict.status in ("solved", "simulated") else ():
        most = cell.input_range
        for net in cell.inputs:
            if net in volts and spans @ (np.abs(volts[net][1:] - cell.common) > most) > long_enough:
                message = (
                    f"The input of {cell.part} ({cell.output}) reaches {np.abs(volts[net]).max():.3g} V, past its "
                    f"range of +-{most:.3g} V. Raise supply, or state `ranges` that cover the inputs."
                )
                return replace(verdict, status="saturated", message=message)
    if verdict.status == "solved":
        return verdict
    held = []
    for cell in circuit.amplifiers:
        at_rail = cell.is_held(volts[cell.output])
        if spans @ at_rail[1:] > long_enough:
            held.append(
                (int(at_rail.argmax()), f"{cell.part} ({cell.output}, {volts[cell.output][at_rail][-1]:.3g} V)")
            )
    if not held:
        return verdict
    error = f", and the error is {verdict.errors['solution_error'][-1]:.2g}" if verdict.errors else ""
    names = first_few([name for _, name in sorted(held)])
    opening, outcome = (
        f"Amplifier {names} {'is' if len(held) == 1 else 'are'} held at the rail",
        verdict.checker.outcome,
    )
    if outcome in NO_OPTIMUM and not moving:  # on a board, a drift ends at the rail
        message = f"{opening}, and the exact solver agrees: the problem is {outcome}."
        return replace(verdict, status=outcome, message=message)
    message = f"{opening}{error}. Leave scaling on, and state `ranges` that cover the inputs."
    return replace(verdict, status="saturated", message=message)
