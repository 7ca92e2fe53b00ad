"""Parts turned and moved into place, and the tiles in which they then move together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from neurospice.netlist_gen.kicad.rules import TEXT_HEIGHT
from neurospice.netlist_gen.opamp.board import Part
from neurospice.netlist_gen.opamp.bom import Component
from neurospice.netlist_gen.pcb.geometry import Box, Label, Placed, around, load_footprint

# From one line of text, or one small part, to the next.
LINE = 1.6 * TEXT_HEIGHT


@dataclass(frozen=True)
class Tile:
    parts: tuple[Placed, ...]
    labels: tuple[Label, ...] = ()

    @cached_property
    def boxes(self) -> list[Box]:
        labels = [*self.labels, *(part.label for part in self.parts if part.label)]
        return [*(part.courtyard for part in self.parts), *(label.box for label in labels)]

    @cached_property
    def box(self) -> Box:
        return around(self.boxes)

    def moved(self, x: float, y: float) -> "Tile":
        return Tile(tuple(part.moved(x, y) for part in self.parts), tuple(label.moved(x, y) for label in self.labels))


def joined(tiles: Sequence[Tile]) -> Tile:
    return Tile(
        tuple(part for tile in tiles for part in tile.parts), tuple(label for tile in tiles for label in tile.labels)
    )


def centred(component: Component, angle: int = 0) -> Placed:
    placed = Placed(component.reference, load_footprint(component.footprint), 0.0, 0.0, angle, component.pads)
    x, y = placed.centre
    return placed.moved(-x, -y)


def facing(component: Component, nets: Sequence[str], side: int) -> Placed:
    """Lying level, with its pad on the earliest of `nets` towards this side."""
    placed = centred(component)
    first = min(placed.pads, key=lambda pad: nets.index(pad.net) if pad.net in nets else len(nets))
    return centred(component, 180) if first.box.centre[0] * side < 0 else placed


def place_of(ic: Placed, net: str) -> tuple[float, float]:
    return next(pad.box.centre for pad in ic.pads if pad.net == net)


def pin_of(ic: Component, unit: Part, function: str) -> tuple[float, float]:
    """From the IC's centre."""
    number = str(ic.package.number(unit.unit, function))
    return next(pad.box.centre for pad in centred(ic).pads if pad.number == number)
