"""The interface between a level and everything that runs or measures its circuits.

A target lowers a design to a circuit. That gives a deck for ngspice, a behavioural model for the ODE engine, and
variations for a Monte Carlo study. Only the deck is required: the defaults describe parts that have no faults.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from neurospice.circuits.catalogue import NetDefinition
from neurospice.circuits.design import Design
from neurospice.circuits.ir.stimulus import Drive, Stimulus
from neurospice.circuits.ir.system import System
from neurospice.circuits.problems import Problem
from neurospice.circuits.settings import GENERAL, Settings, Specification, described, positive, read_keys, real
from neurospice.common.arrays import Array, Indices, Mask
from neurospice.common.errors import InputError, unknown
from neurospice.netlist_gen.spice.deck import Deck, Probe

ROOM_CELSIUS = 25.0
# What the drivers' resistance may cost if no pin has a buffer, as a share of the tolerance.
DRIVER_SHARE = 0.1
MOST_SUPPLY_TOLERANCE = 0.2
# A model's output bends softly into its rail, so it never quite gets there.
AT_RAIL = 0.98
# The widest range for which such parts are made.
COLDEST, HOTTEST = -55.0, 125.0
# A tolerance in standard deviations. The normal distribution is cut off there, as a maker's test would.
DISTRIBUTIONS = {"uniform": np.sqrt(3.0), "normal": 3.0}
# The key of a deviation that is a share of a part's value, and the number of the sample that has no deviations.
VALUE, NOMINAL = "value", 0
STEP = 1e-7  # for finite differences: a share of a value, or volts
# The bank of states that holds a model's lagging outputs. No signal of a net can have this name.
LAGGING = "lagging outputs"


@dataclass(frozen=True)
class Testbench:
    """One run of a circuit. `signal_size` is a typical state, for the simulator's absolute tolerances."""

    __test__ = False  # for pytest, which goes by the name

    stimulus: Stimulus
    horizon: float  # time constants
    signal_size: float = 1.0
    strictness: float = 1.0  # divides the error allowed in each time step


@dataclass(frozen=True)
class Corner:
    """The conditions that a circuit works in. Its rails are at the share `supply` of their nominal volts."""

    supply: float = 1.0
    celsius: float = ROOM_CELSIUS
    process: str = ""  # the level's own name for a batch of parts that is not typical

    @property
    def warming(self) -> float:
        return self.celsius - ROOM_CELSIUS


def read_corners(supply_tolerance: Any = None, temperature_range: Any = None) -> list[Corner]:
    """The nominal conditions, and then each end of the supply with each end of the temperature."""
    nominal = Corner()
    supplies, temperatures = [nominal.supply], [nominal.celsius]
    if supply_tolerance is not None:
        share = real("supply_tolerance (a share, such as 0.05)", supply_tolerance, 0, MOST_SUPPLY_TOLERANCE)
        supplies = [1 - share, 1 + share]
    if temperature_range is not None:
        try:
            low, high = [] if isinstance(temperature_range, str) else temperature_range
        except (TypeError, ValueError):
            raise InputError(
                f"temperature_range takes its two ends in degrees Celsius, such as (0, 70), not {temperature_range!r}."
            ) from None
        temperatures = sorted(real("temperature_range (degrees Celsius)", end, COLDEST, HOTTEST) for end in (low, high))
    return list(dict.fromkeys([nominal, *(Corner(*ends) for ends in product(supplies, temperatures))]))


Table = Sequence[Sequence[str]]  # the first row has the headings


class Amplifier(NamedTuple):
    """How far from `common` its output can go, and how far the nets on its inputs may."""

    part: str
    output: str
    rail: float
    inputs: Sequence[str] = ()
    input_range: float = np.inf
    common: float = 0.0
    sides: Sequence[int] = (1, -1)  # on which its rail is a fault, and not a limiter's bound
    follows_to: float = 0.0  # how far a follower goes for inputs in range

    def excursion(self, volts: Array) -> Array:
        """How far its output has gone towards those rails."""
        return np.max([0 * volts, *(side * (volts - self.common) for side in self.sides)], axis=0)

    def is_held(self, volts: Array) -> Mask:
        """At one of those rails. On one supply a follower works close to them."""
        least = (self.follows_to + self.rail) / 2 if self.follows_to < self.rail else 0.0
        return self.excursion(volts) >= max(least, AT_RAIL * self.rail)


@dataclass(frozen=True)
class Power:
    """In watts, amperes and joules. What the drivers of the input pins give is not counted."""

    quiescent: float  # of the ICs alone
    at_rest: float  # the mean over the end of the run
    peak: float
    amps: dict[str, float]  # the peak on each rail
    energy: float | None  # of one reset pulse and one solve, if the run settled

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


class Varying(NamedTuple):
    """Member k has values[k] at these places of `array`: a sum's weights or offsets, or a start. Bounds cannot vary."""

    array: Array
    places: Indices
    values: Array


class BehaviouralModel:
    """A circuit as equations, with the pins, clocks, states and outputs of the system that it was made for.

    It stands for an ensemble of circuits if `varying` lists numbers of `system` that differ between them.
    """

    varying: Sequence[Varying] = ()
    lag_times: Array = np.zeros(0)  # in time constants, of the last bank of states, LAGGING, if there is one

    def __init__(self, system: System, varying: Sequence[Varying] = ()) -> None:
        self.system, self.varying = system, varying

    def select(self, member: int) -> None:
        """Give `system` this member's numbers."""
        for array, places, values in self.varying:
            array[places] = values[member]

    def driven(self, drives: Mapping[str, Drive]) -> Mapping[str, Drive]:
        """Drives in the user's units, as the model's pins take them."""
        return drives

    def initial(self, asked: Mapping[str, Array]) -> Mapping[str, Array]:
        """Where the states start when a testbench asks for this start."""
        return asked

    def volts(self, sources: Mapping[str, Array]) -> dict[str, Array]:
        """The circuit's nets, from samples of the pins, clocks and states."""
        return {}

    def full_scales(self) -> Array:
        """The value of each state at full scale."""
        return np.ones(sum(state.size for state in self.system.states))


class Source(NamedTuple):
    """One way for one part to be off. `size` is the tolerance of a value, or the standard deviation of an error."""

    part: str
    key: str  # VALUE, or the name of an error
    size: float
    step: float = STEP
    graded_as: str = ""  # the kind of part, if it can be bought with another tolerance
    in_path: bool = True  # whether it may reach an output


class Variations(ABC):
    """A sample's deviations are one number for each source: a share of the value, or an error in its own unit."""

    def __init__(self, circuit: "Circuit", sources: Sequence[Source], distribution: str) -> None:
        self.circuit, self.sources, self.distribution = circuit, sources, distribution
        self.sizes = np.array([source.size for source in sources])
        self._toleranced = np.array([source.key == VALUE for source in sources])
        self.deviations = self.sizes / np.where(self._toleranced, DISTRIBUTIONS[distribution], 1.0)  # standard ones

    @property
    def has_grades(self) -> bool:
        return any(source.graded_as for source in self.sources)

    @property
    def spread(self) -> str:
        """For a report."""
        return f"{self.distribution} tolerances"

    @abstractmethod
    def applied(self, deviations: Array, which: Sequence[int] | None = None) -> "Circuit":
        """The circuit with these deviations of all the sources, or of those in `which`.

        If each deviation is an array, the circuit serves only to give the behavioural model of that ensemble.
        """

    def draw(self, seed: int, number: int) -> Array:
        """Each sample has a stream of its own, and a part keeps its luck whatever its grade and corner."""
        if number == NOMINAL:
            return np.zeros(self.sizes.size)
        return self._draw(np.random.default_rng([seed, number]))

    def drawn(self, seed: int, number: int) -> "Circuit":
        return self.circuit if number == NOMINAL else self.applied(self.draw(seed, number))

    def regraded(self, tolerances: Mapping[str, float]) -> "Circuit":
        """The circuit with other tolerances for these parts, each of which has a `graded_as`."""
        return self.circuit

    def noise(self) -> Array:
        """For each source, the white noise that enters at the same place, in its unit squared per hertz."""
        return np.zeros(self.sizes.size)

    def describe(self, part: str) -> dict[str, Any]:
        """What a ranking of the parts shows beside this name."""
        return {"reference": part, "kind": "", "role": "", "signal": "", "value": "", "tolerance": None}

    def _draw(self, stream: np.random.Generator) -> Array:
        return self.sizes * self._luck(stream)

    def _luck(self, stream: np.random.Generator) -> Array:
        """For each source, a share of its tolerance or a number of standard deviations."""
        luck = stream.uniform(1e-12, 1, self.sizes.size)
        within, quantiles = 2 * luck - 1, np.vectorize(NormalDist().inv_cdf, otypes=[float])
        if self.distribution == "normal":
            edge = DISTRIBUTIONS["normal"]
            within = quantiles(0.5 + within * (NormalDist().cdf(edge) - 0.5)) / edge
        return np.where(self._toleranced, within, quantiles(luck))


class Circuit(ABC):
    """A system lowered to one level, as a frozen dataclass. Times are in seconds."""

    # Whether it follows its equations exactly, at any tau. Its deck must then agree with them.
    exact: ClassVar[bool] = False
    noun: ClassVar[str] = "board"  # for one that has been made
    part_work: ClassVar[float] = 1.0  # what each of its parts costs ngspice, beside a board's
    __dataclass_fields__: ClassVar[dict[str, Any]]  # for the type checker

    system: System
    tau: float
    header: Sequence[str] = ()  # the deck's lines on the net and the problem, with users' text already quoted
    notes: Sequence[str] = ()  # what the designer should know
    safe_tau = 0.0  # the shortest that leaves the usual margins

    @abstractmethod
    def deck(self, bench: Testbench) -> Deck:
        """Its subcircuit is the same on every testbench, the states' start aside."""

    def undriven(self, seconds: float, *, pwm: bool = False) -> tuple[Deck, Mapping[str, Probe]]:
        """A run from power-up with no sources on the input pins, and those pins' nodes and scales."""
        raise InputError("this level's circuits cannot be put in a closed loop in ngspice. Use the ODE engine.")

    @property
    def has_reset(self) -> bool:
        return False

    @property
    def is_static(self) -> bool:
        """Whether it has no states. Then all its time is its amplifiers' slewing and lag, which only ngspice shows."""
        return False

    @property
    def is_strobed(self) -> bool:
        """Whether it is read once in each period of a clock, and so costs as much to run at rest as on its way."""
        return False

    def deck_in_turn(self, benches: Sequence[Testbench]) -> tuple[Deck, list[tuple[float, float]]]:
        """One transient for all the testbenches, and the seconds at which each is released and ends."""
        raise InputError("this level's circuits take one problem at a time.")

    def behavioural_model(self, *, lag: bool = False) -> BehaviouralModel:
        """Without `lag` it has the parts' values, finite gain and rails, but they act at once."""
        return BehaviouralModel(self.system)

    def variations(self, distribution: str = "uniform") -> Variations:
        """They include each part's drift to the circuit's corner."""
        raise InputError("this level's circuits have no parts to vary. Use --level opamp (level='opamp').")

    @property
    def supply(self) -> float:
        """The volts of its positive rail, or 0 if it has none."""
        return 0.0

    def supply_at(self, corner: Corner) -> str:
        """For a report."""
        return f"{self.supply * corner.supply:.4g} V"

    @property
    def corner(self) -> Corner:
        return Corner()

    def at(self, corner: Corner) -> Self:
        """What is the same for every sample there."""
        if corner != self.corner:
            raise InputError("this level has no model of its supply or temperature, so it has no corners.")
        return self

    def check_corners(self, corners: Sequence[Corner]) -> None:
        """Refuses corners at which no model says what the parts do."""
        for corner in corners:
            self.at(corner)

    def corner_warnings(self, corners: Sequence[Corner]) -> list[str]:
        return []

    @property
    def release_delay(self) -> float:
        """From the end of a reset pulse until the states move."""
        return 0.0

    def delay(self, *, slewing: bool = False) -> float:
        """The most lag from a pin or integrator to an output or the next integrator, for small or for large steps."""
        return 0.0

    def windups(self) -> Mapping[str, float]:
        """By part, for each amplifier that limits at its rails: the volt-seconds of input that free it from one."""
        return {}

    @property
    def device(self) -> str:
        """What limits its speed, for messages."""
        return "its parts"

    @property
    def driver_share(self) -> float:
        """The share of the tolerance that the resistance of its pins' drivers may cost."""
        return 0.0

    @property
    def model_share(self) -> float:
        """The share of the tolerance that is kept for what its behavioural model leaves out."""
        return 0.0

    @property
    def least_tau(self) -> float:
        """No loop of its parts could be faster."""
        return 0.0

    def critical_tau(self, volts: Mapping[str, float], least: float, growth: float) -> float:
        """The shortest tau, from `least` up, at which lag adds less than `growth` per time constant at these volts."""
        return least

    @property
    def amplifiers(self) -> Sequence[Amplifier]:
        """Whatever can saturate."""
        return ()

    def overdriven_pins(self, stimulus: Stimulus) -> list[str]:
        """The input pins that this takes past full scale."""
        return []

    def signals_overload(self, volts: Mapping[str, Array]) -> bool:
        """Whether its own detector tripped."""
        return False

    def power(self, time: Array, volts: Mapping[str, Array], settling_time: float | None) -> Power | None:
        """Over a run of its behavioural model. `time` is in time constants."""
        return None

    def facts(self) -> list[tuple[str, str]]:
        """For a report: its supplies and its scale."""
        return []

    def tables(self) -> dict[str, Table]:
        """For a report, by their captions: its pins, its cells and its parts."""
        return {}

    def counts(self) -> dict[str, int]:
        """Its parts by kind, with their `total`."""
        return {}


class Target(ABC):
    """One value of `--level`. `compiler/targets.py` keeps the register of them."""

    name: str
    title: str  # as in "the op-amp level"
    tolerance = 1e-3  # unless the user gives one
    real_parts = False  # whether they have offsets, rails and lag, which the design must allow for
    options: Sequence[type] = ()  # dataclasses whose `setting` fields are its keys of `--set`
    usual_nets: Sequence[str] = ()  # that it chooses among if none is named, in place of each kind's first

    @abstractmethod
    def lower(self, design: Design) -> Circuit: ...

    def check_settings(self, problem: Problem, net: NetDefinition, settings: Settings) -> None:
        """Refuses those that cannot suit the problem, before it is reduced."""
        return

    def check(self, design: Design) -> None:
        """Refuses what it cannot build, before any long work."""
        return

    def rails_limit(self, options: Mapping[str, Any]) -> bool:
        """Whether, with these of its keys, the amplifiers' rails are the limiters."""
        return False

    def offsets_count(self, options: Mapping[str, Any]) -> bool:
        """Whether, with these of its keys, a signal that leaves volts unused loses accuracy."""
        return False

    def settings(self, given: Mapping[str, Any], net: NetDefinition, tol: float | None) -> Settings:
        """A net's parameter takes the place of a key of the same name."""
        defaults = net.defaults()
        own = [key for key in described(*self.options) if key not in defaults]
        known = [*GENERAL, *own, *defaults]
        for key in (key for key in given if key not in known):
            raise unknown(f"setting for net {net.name}:", key, known)
        options = {key: given[key] for key in own if key in given}
        return Settings(
            level=self.name,
            real_parts=self.real_parts,
            level_tol=self.tolerance,
            level_options=options,
            rails_limit=self.rails_limit(options),
            offsets_count=self.offsets_count(options),
            tol=None if tol is None else positive("tol", tol),
            parameters={key: given.get(key, default) for key, default in defaults.items()},
            specification=Specification(stated="min_yield" in options, **read_keys(Specification, options)),
            **read_keys(Settings, given),
        )
