"""The board from above, with the suspects and the pads to read next. One that has no layout is drawn cell by cell."""

from collections.abc import Mapping
from math import ceil, sqrt
from typing import Any

from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from neurospice.analysis.bringup.network import cell_name
from neurospice.netlist_gen.opamp.board import Board
from neurospice.netlist_gen.pcb.geometry import Box, around

# Past this many parts, only those that are marked and the ICs have their names.
MOST_NAMED = 450
# In a drawing by cells, in millimetres.
PITCH, ROWS = (8.0, 3.0), 8
COLOURS = {"board": "#e9f1e7", "part": "#c4cbc4", "cell": "#ffe9a8", "suspect": "#d62728", "next": "#1f77b4"}


def draw_board(board: Board, places: Mapping[str, Box], record: Mapping[str, Any], figure: Figure) -> Figure:
    parts = board.as_drawn.parts
    headings: dict[str, tuple[float, float]] = {}
    if laid_out := bool(places):
        boxes = dict(places)
        of_cell = {part.reference for part in parts if cell_name(part) == record["cell"]}
        suspects = record["suspects"]
    else:
        boxes, headings = _by_cells(board)
        of_cell = {part.name for part in parts if cell_name(part) == record["cell"]}
        suspects = [each["part"] + (each["unit"] or "") for each in record["faults"]]
    wanted, outline = {each["point"] for each in record["next"]}, around(boxes.values()).grown(4.0)
    figure.set_size_inches(11.0, min(max(11.0 * outline.height / outline.width, 3.0), 16.0) + 0.6)
    axes = figure.subplots()
    size = min(9.0, 900 / max(outline.width, outline.height * 0.7))

    def role(name: str) -> str:
        return "suspect" if name in suspects else "next" if name in wanted else "cell" if name in of_cell else "part"

    shapes = [Rectangle((box.left, box.top), box.width, box.height) for box in (outline, *boxes.values())]
    colours = [COLOURS["board"], *(COLOURS[role(name)] for name in boxes)]
    axes.add_collection(PatchCollection(shapes, facecolors=colours, edgecolors="white", linewidths=0.5))
    for name, box in boxes.items():
        label = f"{suspects.index(name) + 1}: {name}" if name in suspects else name
        if role(name) in ("suspect", "next") and laid_out:
            style = {"boxstyle": "round,pad=0.15", "facecolor": COLOURS[role(name)], "edgecolor": "white"}
            axes.text(*box.centre, label, color="white", size=max(size, 6), ha="center", va="center", bbox=style)
        elif role(name) != "part" or len(boxes) <= MOST_NAMED or name.startswith("U"):
            colour = "white" if role(name) in ("suspect", "next") else "black"
            axes.text(*box.centre, label, color=colour, size=0.8 * size, ha="center", va="center")
    for heading, place in headings.items() if len(boxes) <= MOST_NAMED else ():
        axes.text(*place, heading, size=0.8 * size, weight="bold", va="bottom")
    view = "from above" if laid_out else "cell by cell, since it has no layout"
    key = "Red: the suspects in order. Yellow: their cell. Blue: the pads to read next."
    axes.set_title(f"Revision {board.revision}, {view}\n{key}", size=10)
    axes.set(xlim=(outline.left, outline.right), ylim=(outline.bottom, outline.top), aspect="equal")
    axes.set_axis_off()
    return figure


def _by_cells(board: Board) -> tuple[dict[str, Box], dict[str, tuple[float, float]]]:
    """A box for each part by its name, and a place for each cell's heading."""
    cells: dict[str, list[str]] = {}
    for part in board.as_drawn.parts:
        if part.stage != "power" and part.kind != "connector" and part.fitted:
            cells.setdefault(cell_name(part), []).append(part.name)
    widths = {cell: max(ceil(len(names) / ROWS), 2) + 0.4 for cell, names in cells.items()}
    most, x, y = 1.6 * sqrt(sum(widths.values()) * (ROWS + 2) * PITCH[1] / PITCH[0]), 0.0, 0.0
    boxes, headings = {}, {}
    for cell, names in cells.items():
        if x and x + widths[cell] > most:
            x, y = 0.0, y + (ROWS + 2) * PITCH[1]
        headings[cell] = x * PITCH[0], y - 0.3
        for k, name in enumerate(names):
            left, top = (x + k // ROWS) * PITCH[0], y + k % ROWS * PITCH[1]
            boxes[name] = Box(left, top, left + PITCH[0], top + PITCH[1])
        x += widths[cell]
    return boxes, headings
