"""A table as aligned text, CSV or LaTeX."""

import csv
import io
import re
from collections.abc import Callable, Sequence

Rows = Sequence[Sequence[str]]  # the first is the header
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
}  # fmt: skip


def as_text(rows: Rows) -> str:
    columns = list(zip(*rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    pads = [str.rjust if all(re.match(r"-?\d|-?$", cell) for cell in column[1:]) else str.ljust for column in columns]
    return "\n".join(
        "  ".join(pad(cell, width) for cell, pad, width in zip(row, pads, widths, strict=True)).rstrip() for row in rows
    )


def as_csv(rows: Rows) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().rstrip()


def as_latex(rows: Rows) -> str:
    def cell(text: str) -> str:
        if number := re.fullmatch(r"(-?\d\.\d+)e([-+]\d+)", text):
            return rf"${number[1]} \times 10^{{{int(number[2])}}}$"
        return "".join(_LATEX.get(char, char) for char in text)

    header, *body = (" & ".join(map(cell, row)) + r" \\" for row in rows)
    return "\n".join([rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", header, r"\hline", *body, r"\end{tabular}"])


FORMATS: dict[str, Callable[[Rows], str]] = {"text": as_text, "csv": as_csv, "latex": as_latex}
