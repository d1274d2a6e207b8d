"""Every cell of the table in docs/options.md of what combines."""

import re

import pytest
from helpers import ROOT, cli_here

PROBLEMS = {
    "Dirichlet box": "-problem ma2d-smooth",
    "domain": "-problem disc",
    "f(x, u, ∇u)": "-problem gauss-curvature",
    "periodic or Neumann box": "-problem neumann-ma2d",
    "transport": "-problem transport-smooth",
}


def cells_of_the_table():
    section = (ROOT / "docs" / "options.md").read_text().split("## What combines")[1].split("\n## ")[0]
    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in section.splitlines() if "|" in line)
    for scheme, methods, *answers in rows:
        for method in re.findall(r"`([\w-]+)`", methods):
            for problem, answer in zip(head[2:], answers, strict=True):
                yield scheme.strip("`"), method, problem, answer


@pytest.mark.parametrize("scheme, method, problem, answer", list(cells_of_the_table()))
def test_the_table(scheme, method, problem, answer, capsys):
    dim = PROBLEMS[problem] if method != "double" or answer == "no" else "-problem ma3d-smooth"
    status = cli_here(*dim.split(), "-cells", 8, "-scheme", scheme, "-method", method)
    assert status == {"yes": 0, "no": 2}[answer]
    assert not status or re.search(r"use (newton|the scheme centred)|3D", capsys.readouterr().err)
