"""Tables and charts of figures, which are given by row and then by column."""

from html import escape

Figures = dict[str, dict[str, float]]


def shown(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def table(figures: Figures, columns: list[str] | None = None) -> str:
    columns = columns or list(dict.fromkeys(column for row in figures.values() for column in row))
    rows = [["", *columns], ["---"] + ["--:"] * len(columns)]
    rows += [[name, *(shown(row.get(column)) for column in columns)] for name, row in figures.items()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def chart(figures: Figures, columns: list[str]) -> str:
    """One panel of bars for each column, as SVG."""
    label_width, panel_width, row_height = 200, 220, 22
    width, height = label_width + panel_width * len(columns), row_height * (len(figures) + 2)
    parts = [f'<rect width="{width}" height="{height}" fill="white"/>']
    for row, name in enumerate(figures, 2):
        parts.append(f'<text x="{label_width - 10}" y="{row * row_height}" text-anchor="end">{escape(name)}</text>')
    for panel, column in enumerate(columns):
        left = label_width + panel * panel_width
        parts.append(f'<text x="{left}" y="{row_height}" font-weight="bold">{escape(column)}</text>')
        largest = max((values.get(column, 0) for values in figures.values()), default=0) or 1
        for row, (name, values) in enumerate(figures.items(), 2):
            length, top = (panel_width - 60) * values.get(column, 0) / largest, row * row_height
            colour = "#1f6feb" if name.startswith("tunhop") else "#8b949e"
            parts.append(f'<rect x="{left}" y="{top - 13}" width="{length:.1f}" height="16" fill="{colour}"/>')
            parts.append(f'<text x="{left + length + 5:.1f}" y="{top}">{shown(values.get(column))}</text>')
    size = f'width="{width}" height="{height}" font-family="sans-serif" font-size="13"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}>\n' + "\n".join(parts) + "\n</svg>\n"
