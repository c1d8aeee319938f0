"""Turns the `--json` files of several runs into the manual's tables and chart."""

import argparse
import json
import statistics
from pathlib import Path
from xml.sax.saxutils import escape

Medians = dict[str, dict[str, list[float]]]  # By table and contender, the median of each run
ROW, LEFT, BAR = 19, 130, 440
COLOURS = {"alkcall": "#1f6feb", "blocking sockets": "#d0d7de"}


def medians(files: list[Path]) -> Medians:
    tables: Medians = {}
    for file in files:
        for title, rows in json.loads(file.read_text()).items():
            for name, samples in rows.items():
                tables.setdefault(title, {}).setdefault(name, []).append(statistics.median(samples))
    return tables


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}" if value < 10**6 else f"{float(f'{value:.3g}'):,.0f}"


def tables_text(tables: Medians) -> str:
    """A ratio is taken within each run, against the table's first row."""
    lines = []
    for title, rows in tables.items():
        first = next(iter(rows.values()))
        lines += [f"\n{title}"]
        for name, runs in rows.items():
            ratios = " ".join(f"{b / a:.2f}" for a, b in zip(first, runs, strict=True))
            each = " ".join(map(figure, runs))
            lines += [f"| {name} | {figure(statistics.median(runs))} | {each} | {ratios} |"]
    return "\n".join(lines)


def chart(tables: Medians) -> str:
    parts, y = [], 4
    for title in [title for title in tables if title.startswith("W")]:
        rows = {name: statistics.median(runs) for name, runs in tables[title].items()}
        parts += [
            f'<text x="12" y="{(y := y + ROW + 6)}" font-weight="bold">{escape(title)}</text>'
        ]
        for name, value in sorted(rows.items(), key=lambda row: -row[1]):
            y, width = y + ROW, BAR * value / max(rows.values())
            parts += [
                f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">{escape(name)}</text>'
                f'<rect x="{LEFT}" y="{y - 12}" width="{width:.1f}" height="15" '
                f'fill="{COLOURS.get(name, "#8c959f")}"/>'
                f'<text x="{LEFT + width + 6:.1f}" y="{y}">{figure(value)}</text>'
            ]
    size = f'width="{LEFT + BAR + 80}" height="{y + 16}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.chart", description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--svg", type=Path, help="write the chart here")
    options = parser.parse_args()
    tables = medians(options.runs)
    print(tables_text(tables))
    if options.svg:
        options.svg.write_text(chart(tables))


if __name__ == "__main__":
    main()
