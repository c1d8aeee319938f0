"""Prints a soak's observations as tables."""

import collections

from tests.soak.judge import MB


def print_report(seen):
    counts = collections.Counter((call.way, call.outcome) for call in seen.calls)
    ways, outcomes = (sorted(set(names)) for names in zip(*counts, strict=True))
    _print_table(["Calls", *ways], [[o, *(counts[way, o] for way in ways)] for o in outcomes])
    sizes = [call.size for call in seen.calls]
    print(f"Values of {min(sizes):,} to {max(sizes):,} bytes, {sum(sizes) / MB:,.0f} MB in all\n")

    def course(values):
        baseline, *later = values
        return f"{baseline:.0f} / {max(later):.0f} / {later[-1]:.0f}"

    _print_table(
        ["Baseline / most / last", "Memory, MB", "Descriptors", "Threads"],
        [
            [
                node,
                course(sample.memory / MB for sample in samples),
                course(sample.descriptors for sample in samples),
                course(sample.threads for sample in samples),
            ]
            for node, samples in seen.usage.items()
        ],
    )
    _print_table(
        ["Slots", "Calls waited, s", "Busy meanwhile", "Longest idle, s"],
        [
            [name, f"{use.waited:.1f}", f"{use.busy_share:.1%}", f"{use.longest_idle:.2f}"]
            for name, use in seen.slots.items()
        ],
    )


def _print_table(head, rows):
    widths = [max(len(str(cell)) for cell in column) for column in zip(head, *rows, strict=True)]
    for first, *rest in (head, *rows):
        cells = (str(cell).rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print(first.ljust(widths[0]), *cells, sep="   ")
    print()
