"""Formats measured figures as Markdown tables and SVG charts."""

from collections.abc import Callable
from html import escape

Row = dict[str, float]
"""The figures of one contender, by the heading of their column."""
Figures = dict[str, Row]
"""The rows of one table, by the name of their contender."""
Contenders = dict[str, Callable[[], Row]]
"""For each row of a table, the function that measures it once."""

# Lengths are in pixels.
LABEL_WIDTH = 200
PANEL_WIDTH = 220
LONGEST_BAR = 160
ROW_HEIGHT = 22
FIRST_BAR_ROW = 2
OUR_COLOUR = "#1f6feb"
PEER_COLOUR = "#8b949e"


def format_figure(value: float | None) -> str:
    """Rounds a figure to about three digits. A missing figure is left blank."""
    if value is None:
        return ""
    if value >= 100:
        return f"{value:.0f}"
    if value >= 10:
        return f"{value:.1f}"
    return f"{value:.2f}"


def table(figures: Figures, columns: list[str] | None = None) -> str:
    """Returns a Markdown table. By default it has every column, in the order in which they first appear."""
    columns = columns or list(dict.fromkeys(column for row in figures.values() for column in row))
    lines = [["", *columns], ["---"] + ["--:"] * len(columns)]
    for name, row in figures.items():
        lines.append([name, *(format_figure(row.get(column)) for column in columns)])
    return "\n".join("| " + " | ".join(cells) + " |" for cells in lines)


def chart(figures: Figures, columns: list[str]) -> str:
    """Returns an SVG chart with one panel of bars for each column."""
    width = LABEL_WIDTH + PANEL_WIDTH * len(columns)
    height = ROW_HEIGHT * (len(figures) + FIRST_BAR_ROW)
    parts = [f'<rect width="{width}" height="{height}" fill="white"/>']
    for index, name in enumerate(figures, FIRST_BAR_ROW):
        parts.append(f'<text x="{LABEL_WIDTH - 10}" y="{index * ROW_HEIGHT}" text-anchor="end">{escape(name)}</text>')
    for index, column in enumerate(columns):
        parts += _panel(figures, column, left=LABEL_WIDTH + index * PANEL_WIDTH)
    attributes = f'width="{width}" height="{height}" font-family="sans-serif" font-size="13"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {attributes}>\n' + "\n".join(parts) + "\n</svg>\n"


def _panel(figures: Figures, column: str, left: int) -> list[str]:
    parts = [f'<text x="{left}" y="{ROW_HEIGHT}" font-weight="bold">{escape(column)}</text>']
    largest = max((row.get(column, 0) for row in figures.values()), default=0) or 1
    for index, (name, row) in enumerate(figures.items(), FIRST_BAR_ROW):
        length = LONGEST_BAR * row.get(column, 0) / largest
        baseline = index * ROW_HEIGHT
        colour = OUR_COLOUR if name.startswith("tunhop") else PEER_COLOUR
        parts.append(f'<rect x="{left}" y="{baseline - 13}" width="{length:.1f}" height="16" fill="{colour}"/>')
        parts.append(f'<text x="{left + length + 5:.1f}" y="{baseline}">{format_figure(row.get(column))}</text>')
    return parts
