"""Tiles: each IC with its cells' parts around it, laid out about the IC's centre.

An amplifier's parts lie in one column beside its pins, each with its designator on the outside. The input resistors
all turn their summing end inwards, so the summing node is one straight track. They are in the order of their sources,
so the columns of a dense stage form a crossbar. On one supply, cells have two summing nodes and ICs are small, so
long columns are folded: they go on further out. A dense stage then has a crossbar of its own kind.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf

from neurospice.netlist_gen.kicad.rules import GRID, SUPPLY_NETS
from neurospice.netlist_gen.opamp.board import GROUND, Board, Part
from neurospice.netlist_gen.opamp.bom import Component, components, natural, net_name
from neurospice.netlist_gen.pcb.crossbar import crossbars, dense_cells
from neurospice.netlist_gen.pcb.geometry import Box, Label, Placed, around, load_footprint, snapped, snapped_up
from neurospice.netlist_gen.pcb.placing import LINE, Tile, centred, facing, joined, pin_of, place_of

SMALL_KINDS = ("resistor", "capacitor", "diode", "test_point")
# The width of a column, which leaves a small part room for a via before its designator.
COLUMN = 4.0
# This many rows fit beside an IC and its capacitors. A longer column is centred on the IC.
ROWS_BESIDE = 4
MOST_LETTERS = 12


@dataclass(frozen=True)
class Tiles:
    """The first of `circuit` is the power connector's. The signal connectors go on the top and bottom edges."""

    circuit: Sequence[Tile]
    top: Sequence[Tile]
    bottom: Sequence[Tile]
    by_title: Tile = Tile(())  # parts that go over the board's name


@dataclass(frozen=True)
class _Column:
    """Parts about the level of a pin. Each turns inwards its end on the earliest of `inner_nets`."""

    level: float
    above: Sequence[Component]  # from the top down
    below: Sequence[Component]
    inner_nets: Sequence[str]
    heading: str = ""
    depth: float = inf  # how far it may reach each way before it is folded


def make_tiles(board: Board, spread: float, depths: Sequence[float]) -> list[Tiles]:
    """`spread` is extra room between the rows of a column, for a board that is hard to route.

    There is one set for each of the `depths` from an IC's middle at which its columns are folded.
    """
    found = components(board)
    at_inlet = [each for each in found if each.units[0].role in ("protection", "led")]
    small = [each for each in found if each.units[0].kind in SMALL_KINDS and each not in at_inlet]
    headers = [each for each in found if each.units[0].kind == "connector" and each.units[0].role != "power"]
    (power,) = (each for each in found if each.units[0].role == "power")
    ics = [each for each in found if each.reference.startswith("U")]
    decoupling: dict[str, list[Component]] = {}
    served: dict[str, list[Component]] = {}
    hosts = _Hosts(board)
    for each in small:
        part = each.units[0]
        if part.beside or (part.role == "decoupling" and part.nets["1"] in board.supplies):
            decoupling.setdefault(part.beside or power.reference, []).append(each)
        else:
            served.setdefault(hosts.of(part), []).append(each)
    bulk = decoupling.get(power.reference, [])
    grounds = [each for each in served.get("", []) if set(each.pads.values()) == {GROUND}]
    single = board.supply.single
    mosfets, led = ([each for each in at_inlet if each.units[0].role == role] for role in ("protection", "led"))
    inlet = _one_supply_tile(power, [*mosfets, *bulk], board) if single else _power_tile(power, bulk, board)
    dense = dense_cells(board)
    crossed = [ic for ic in ics if any(unit.kind == "opamp" and unit.signal in dense for unit in ic.units)]
    bars, wings = crossbars(crossed, served, decoupling, spread), []
    if grounds and not single:
        wings.append(_wing([_Column(-LINE, [], grounds, [], net_name(GROUND))], 0.0, 1, spread))
    loose = [each for each in served.get("", []) if each not in grounds]
    for k in range(0, len(loose), 2 * ROWS_BESIDE):
        group = loose[k : k + 2 * ROWS_BESIDE]
        wings.append(_wing([_Column(0.0, group[: len(group) // 2], group[len(group) // 2 :], [])], 0.0, 1, spread))
    inputs = [each for each in headers if each.units[0].role == "input"]
    others = [each for each in headers if each.units[0].role != "input"]
    top, bottom = [_header_tile(each, 1) for each in inputs], [_header_tile(each, -1) for each in others]
    by_title = _service_tile(led, grounds, board) if single else Tile(())

    def folded(depth: float) -> Iterator[Tile]:
        for ic in (ic for ic in ics if ic not in crossed):
            own = {unit.name: served.get(unit.name, []) for unit in ic.units}
            yield _ic_tile(ic, own, decoupling.get(ic.reference, []), spread, depth)

    return [Tiles([inlet, *bars, *folded(depth), *wings], top, bottom, by_title) for depth in depths]


def _output(unit: Part) -> str:
    return unit.nets.get("out", unit.nets.get("w", ""))


class _Hosts:
    """Finds the amplifier, multiplier or reference that a small part belongs beside."""

    def __init__(self, board: Board) -> None:
        self._pins = {pin.name for pin in board.pins}
        self._near: dict[str, list[Part]] = {}
        for unit in board.parts:
            if _output(unit):
                for net in dict.fromkeys([*unit.nets.values(), unit.signal]):
                    if net and net not in SUPPLY_NETS:
                        self._near.setdefault(net, []).append(unit)

    def of(self, part: Part) -> str:
        """Its name, or nothing for a part that touches none."""
        nets = set(part.nets.values())

        def closeness(unit: Part) -> tuple[bool, bool, bool]:
            on_summing_node = unit.nets.get("in-") in nets - {_output(unit)}
            return (
                on_summing_node,
                bool(part.signal) and part.signal == unit.signal,
                bool(nets & {_output(unit), unit.signal}),
            )

        near = [unit for net in (*part.nets.values(), part.signal) for unit in self._near.get(net, [])]
        if not near:
            return ""
        host = max(near, key=closeness)
        for net in nets - SUPPLY_NETS - self._pins:  # so that the next part of a chain finds it too
            self._near.setdefault(net, [host])
        return host.name


def _ic_tile(
    component: Component,
    served: dict[str, list[Component]],
    decoupling: Sequence[Component],
    spread: float,
    depth: float,
) -> Tile:
    ic = centred(component)
    body, last_level = ic.courtyard, max(pad.box.centre[1] for pad in ic.pads)
    parts, top = [], body.top
    columns: dict[int, list[_Column]] = {-1: [], 1: []}
    for capacitor in decoupling:
        rail = capacitor.pads[1]
        x, y = place_of(ic, rail)
        side = 1 if x > 0 else -1
        if abs(y) < last_level - GRID:
            columns[side].append(_Column(y - LINE / 2, [], [capacitor], [rail]))
            continue
        # A corner pin has its capacitor across the end of the IC, which leaves the sides to the cells.
        placed = facing(capacitor, [rail], side)
        beyond = snapped_up(body.bottom + placed.courtyard.height / 2 + GRID / 2)
        placed = placed.moved(snapped(x - side * placed.courtyard.width / 4), beyond if y > 0 else -beyond)
        inner_end = placed.courtyard.left if side > 0 else placed.courtyard.right
        parts.append(replace(placed, label=Label(placed.reference, inner_end, placed.y, (-side, 0))))
        top = min(top, placed.courtyard.top)
    for unit in component.units:
        if _output(unit) and (served[unit.name] or unit.signal):
            x, y = pin_of(component, unit, next(key for key in ("in-", "w", "out") if key in unit.nets))
            column = _cell_column(unit, served[unit.name], y)
            if depth < inf and "in-" in unit.nets:
                column = _folded(column, unit, depth, shares_side=len(component.units) > 2)
            columns[1 if x > 0 else -1].append(column)
    wings = [_wing(own, body.right, side, spread) for side, own in columns.items()]
    parts += [part for wing in wings for part in wing.parts]
    capacitors = {each.reference for each in decoupling}
    parts = [replace(part, serves=ic.reference) if part.reference in capacitors else part for part in parts]
    ic = replace(ic, label=Label(ic.reference, 0.0, top - LINE * 0.6))
    return Tile((ic, *parts), tuple(label for wing in wings for label in wing.labels))


def _cell_column(unit: Part, served: Collection[Component], level: float) -> _Column:
    """The feedback lies above the pin, between the output and the summing node, and the inputs below it."""
    outputs = [net for net in (_output(unit), unit.signal) if net]
    node = unit.nets.get("in-", "")

    def order(each: Component) -> tuple[bool, list[list[str | int]], str]:
        nets = each.pads.values()
        return node not in nets, sorted(natural(net) for net in nets if net != node), each.units[0].role

    ordered = sorted(served, key=order)
    at_output = [each for each in ordered if set(each.pads.values()) & set(outputs)]
    inputs = [each for each in ordered if not set(each.pads.values()) & set(outputs)]
    feedback = [each for each in at_output if node in each.pads.values()]
    feedback.sort(key=lambda each: outputs[0] in each.pads.values())
    loads = [each for each in at_output if node not in each.pads.values()]
    loads.sort(key=lambda each: (outputs[0] in each.pads.values(), each.units[0].signal == unit.signal))
    raised = max(0, len(inputs) - max(len(at_output), ROWS_BESIDE)) // 2
    above, below = [*inputs[:raised], *feedback], inputs[raised:]
    for load in loads[::-1]:
        is_in_loop = load.units[0].kind == "diode" and load.units[0].signal == unit.signal
        if is_in_loop or _height(above) + LINE <= max(_height(below), ROWS_BESIDE * LINE / 2):
            above.insert(0, load)
        else:
            below.append(load)
    inner_nets = [*outputs, node, unit.nets.get("in+", "")]
    inner_nets = [net for net in inner_nets if net != GROUND]
    heading = unit.signal if len(unit.signal) <= MOST_LETTERS else ""
    return _Column(level, above, below, inner_nets, heading)


def _folded(column: _Column, unit: Part, depth: float, *, shares_side: bool) -> _Column:
    """Outwards from the IC's middle: the feedback, the rest of the - input's parts, the + input's, and the loads."""

    def rank(each: Component) -> tuple[bool, ...]:
        nets = each.pads.values()
        minus = unit.nets["in-"] in nets and unit.nets["in-"] != unit.nets["out"]
        return not minus, unit.nets["in+"] not in nets and not minus, unit.nets["out"] not in nets

    members = sorted([*column.above, *column.below], key=rank)
    if not shares_side:
        upper, level = sum(not rank(each)[0] for each in members), column.level
    elif column.level < 0:
        upper, level = len(members), -GRID
    else:
        upper, level = 0, LINE + GRID
    return replace(column, level=level, above=members[:upper][::-1], below=members[upper:], depth=depth)


def _height(members: Sequence[Component]) -> float:
    return sum(load_footprint(member.footprint).courtyard.height for member in members)


def _wing(columns: Sequence[_Column], reach: float, side: int, spread: float) -> Tile:
    """The columns on one side of an IC whose courtyard has this `reach`. They give way from its middle outwards."""
    parts: list[Placed] = []
    labels: list[Label] = []
    taken: Box | None = None
    for column in sorted(columns, key=lambda column: abs(column.level + LINE / 2)):
        stack = _stack(column, reach, side, spread)
        if not stack.parts and not stack.labels:
            continue
        if taken and column.level < taken.centre[1]:
            stack = stack.moved(0.0, -snapped_up(max(0.0, stack.box.bottom - taken.top + spread)))
        elif taken:
            stack = stack.moved(0.0, snapped_up(max(0.0, taken.bottom - stack.box.top + spread)))
        taken = around([stack.box, *filter(None, [taken])])
        parts += stack.parts
        labels += stack.labels
    return Tile(tuple(parts), tuple(labels))


def _stack(column: _Column, reach: float, side: int, spread: float) -> Tile:
    def rows(members: Sequence[Component], way: int) -> Iterator[Placed]:
        start, inner, outer = snapped(column.level), reach, reach
        edge = start
        for member in members:
            placed = facing(member, column.inner_nets, -side)
            half = snapped_up(placed.courtyard.height / 2)
            if edge != start and abs(edge - start) + 2 * half > column.depth + GRID:
                edge, inner = start, outer
            width, y = placed.courtyard.width, edge + way * half
            x = snapped_up(inner + GRID / 2 + spread + width / 2)
            # Between folds, a designator keeps close to its own part, and the room for a via comes after it.
            room = width if column.depth < inf else max(width + GRID / 2, COLUMN)
            label = Label(member.reference, side * (x - width / 2 + room), y, (side, 0))
            outer = max(outer, side * label.box.left + GRID, side * label.box.right + GRID)
            yield replace(placed.moved(side * x, y), label=label)
            edge += way * (2 * half + spread)

    parts = (*rows(column.above[::-1], -1), *rows(column.below, 1))
    top = min((part.courtyard.top for part in parts), default=column.level)
    headings = [Label(column.heading, side * (reach + GRID), top - LINE * 0.6, (side, 0))]
    return Tile(parts, tuple(headings) if column.heading else ())


def _power_header(component: Component, board: Board) -> Tile:
    """Upright, with the volts beside each pin."""
    header = centred(component, 270)
    body, labels = header.courtyard, []
    for net in component.pads.values():
        text = f"{board.power_pins[net]:+.3g}V" if net in board.power_pins else net_name(net)
        labels.append(Label(text, body.right, place_of(header, net)[1], (1, 0)))
    return Tile((replace(header, label=Label(header.reference, 0.0, body.top - LINE * 0.6)),), tuple(labels))


def _one_supply_tile(component: Component, members: Sequence[Component], board: Board) -> Tile:
    """Under the connector lie the transistor and the capacitor."""
    header = _power_header(component, board)
    column = _Column(snapped_up(header.box.bottom + GRID), [], members, [*board.power_pins, *board.supplies])
    tile = Tile((*header.parts, *_stack(column, header.box.left, 1, 0.0).parts), header.labels)
    return tile.moved(0.0, -snapped(tile.box.centre[1]))


def _service_tile(led: Sequence[Component], grounds: Sequence[Component], board: Board) -> Tile:
    """The power LED with its resistor, and beside them the ground's test point."""
    lamp = _stack(_Column(0.0, [], led[::-1], [*board.supplies], "power", LINE * 3), 0.0, 1, 0.0)
    probe = _stack(_Column(0.0, [], grounds, [], net_name(GROUND), LINE * 3), lamp.box.right, 1, 0.0)
    return joined([lamp, probe])


def _power_tile(component: Component, decoupling: Sequence[Component], board: Board) -> Tile:
    """The positive pin lies over the positive plane, and the negative pin over the negative one."""
    alone = _power_header(component, board)
    parts, (header,) = list(alone.parts), alone.parts
    body = header.courtyard
    for capacitor in decoupling:
        placed = facing(capacitor, [capacitor.pads[1]], -1)
        way = 1 if place_of(header, capacitor.pads[1])[1] > 0 else -1
        x = snapped_up(body.right + GRID + placed.courtyard.width / 2)
        placed = placed.moved(x, way * snapped_up(body.bottom + GRID + placed.courtyard.height / 4))
        beyond = placed.courtyard.bottom if way > 0 else placed.courtyard.top
        parts.append(replace(placed, label=Label(placed.reference, x, beyond + way * LINE * 0.6)))
    return Tile(tuple(parts), alone.labels)


def _header_tile(component: Component, inward: int) -> Tile:
    """Along an edge, with its row of grounds outside and each signal's name inside."""
    header = centred(component, 90 if inward > 0 else 270)
    body = header.courtyard
    labels = [
        Label(pad.net[-MOST_LETTERS:], pad.box.centre[0], inward * (body.height / 2 + GRID / 2), (0, inward))
        for pad in header.pads
        if pad.net != GROUND
    ]
    ground_level, signal_level = place_of(header, GROUND)[1], -place_of(header, GROUND)[1]
    labels.append(Label(net_name(GROUND), body.right + GRID / 2, ground_level, (1, 0)))
    name = Label(header.reference, body.right + GRID / 2, signal_level, (1, 0))
    return Tile((replace(header, label=name),), tuple(labels))
