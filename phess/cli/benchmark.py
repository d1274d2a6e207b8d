"""Measure phess against its speed and memory targets. The unit of time is one FFT Poisson solve (SciPy's dstn and
idstn, one thread) on the same grid. The whole run takes a few minutes, 2 cores and 7 GiB.

usage: phess benchmark [OPTION...]      (not under mpiexec: it starts its own runs)
"""

import sys
from collections.abc import Sequence

from ..errors import InputError, unknown
from ..output.table import as_text
from ..runtime.launcher import launched_as
from ..studies.benchmark import CASES, Benchmark, profiles
from .arguments import Arguments, Table
from .program import HELP, run_serial, say

_CHOICES = [*CASES, "profile"]
OPTIONS: Table = {
    "cases": ("A[,B]", f"of {', '.join(_CHOICES)} (default: all)"),
    "repeats": ("N", "runs of each case, of which the fastest counts (default 3)"),
    **HELP,
}


def main(argv: Sequence[str] | None = None) -> int:
    return run_serial(sys.argv[1:] if argv is None else argv, __doc__, OPTIONS, _run)


def _run(arguments: Arguments) -> int:
    chosen, repeats = arguments.items("cases") or _CHOICES, arguments.whole("repeats", 3)
    if strangers := [name for name in chosen if name not in _CHOICES]:
        raise unknown("case", strangers[0], _CHOICES)
    if repeats < 1:
        raise InputError(f"-repeats must be 1 or more, not {repeats}")
    if launched_as()[1] > 1:
        raise InputError("run the benchmark without mpiexec: it starts its own runs")
    benchmark, rows = Benchmark(repeats), [["case", "measured", "target", "met", "seconds", "unknowns/s"]]
    for name in (name for name in CASES if name in chosen):
        say(f"measuring: {name}", sys.stderr)
        for case, measured, target, met, report in CASES[name](benchmark):
            speed = (
                [f"{report['seconds']:.3f}", f"{report['unknowns'] / report['seconds']:.1e}"] if report else ["", ""]
            )
            rows.append([case, measured, target, {True: "yes", False: "NO", None: ""}[met], *speed])
    if rows[1:]:
        say(as_text(rows))
    if "profile" in chosen:
        shares = profiles()
        events = list(dict.fromkeys(event for run in reversed(shares.values()) for event in run))
        lines = [[case, *(f"{100 * run.get(event, 0):.0f}" for event in events)] for case, run in shares.items()]
        say("\n" + as_text([["% of the time", *events], *lines]))
    return 0
