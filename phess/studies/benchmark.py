"""The speed and memory targets, each as a ratio of figures measured in the same run."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .measure import agd_flat, fft_seconds, run_phess, time_shares

Report = dict[str, Any]
_BOTH = ("fmg", "newton")
_TEST1_ERROR, _FLAT_MINIMUM = 8.2358e-6, -0.1849917  # at 256 cells


class Row(NamedTuple):
    case: str
    measured: str
    target: str = ""
    met: bool | None = None
    report: Report | None = None


class Benchmark:
    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self._best: dict[tuple[str, int], Report] = {}

    def run(self, problem: str, cells: int, method: str = "newton", ranks: int = 1, extra: str = "") -> Report:
        """The fastest of the repeats."""
        key = f"-problem {problem} -cells {cells} -method {method} {extra}", ranks
        if key not in self._best:
            self._best[key] = min((run_phess(*key) for _ in range(self.repeats)), key=lambda report: report["seconds"])
        return self._best[key]

    def in_fft_solves(self, case: str, report: Report, most: float | None) -> Row:
        unit = fft_seconds(report["dim"], report["cells"][0])
        cost = report["seconds"] / unit
        measured = f"{cost:.1f} FFT solves of {unit:.3f} s"
        return Row(case, measured, f"<= {most}", cost <= most, report) if most else Row(case, measured, report=report)

    def smooth(self) -> Iterator[Row]:
        for method, solves, most_bytes, tolerance in (("fmg", 3, 64, 0.1), ("newton", 15, 250, 1e-4)):
            report, case = self.run("test1", 256, method), f"test1 256 {method}"
            yield self.in_fft_solves(case, report, solves)
            memory, error = report["peak_memory_bytes"] / report["unknowns"], report["max_error"]
            yield Row(case, f"{memory:.0f} bytes/unknown", f"<= {most_bytes}", memory <= most_bytes)
            target = f"{_TEST1_ERROR:.4e} +- {100 * tolerance:g}%"
            yield Row(case, f"error {error:.4e}", target, abs(error / _TEST1_ERROR - 1) <= tolerance)

    def monge_ampere(self) -> Iterator[Row]:
        for problem, cells in (("ma3d-smooth", 256), ("ma2d-smooth", 4096)):
            for method, solves in zip(_BOTH, (6, 30), strict=True):
                yield self.in_fft_solves(f"{problem} {cells} {method}", self.run(problem, cells, method), solves)

    def singular(self) -> Iterator[Row]:
        yield self.in_fft_solves("test4 128 newton", self.run("test4", 128), 100)
        case, ours, theirs = "ma2d-flat 256 newton", self.run("ma2d-flat", 256), agd_flat(256)
        if theirs is None:
            yield Row(case, "agd is not installed", report=ours)
        elif max(abs(ours["min_u"] - _FLAT_MINIMUM), abs(theirs[1] - _FLAT_MINIMUM)) > 1e-7:
            yield Row(case, f"min u {ours['min_u']:.7f}, agd's {theirs[1]:.7f}", "the same answer", False, ours)
        else:
            gain = theirs[0] / ours["seconds"]
            yield Row(case, f"{gain:.0f}x faster than agd's {theirs[0]:.1f} s", ">= 20", gain >= 20, ours)

    def sizes(self) -> Iterator[Row]:
        steps = [("newton", 128, cells, 3.0) for cells in (100, 127)]
        steps += [(method, *pair, 1.3) for method in _BOTH for pair in itertools.pairwise((64, 128, 256))]
        for method, base, cells, most in steps:
            reports = [self.run("test1", n, method) for n in (base, cells)]
            ratio = _cost(reports[1]) / _cost(reports[0])
            yield Row(
                f"test1 {cells} {method}",
                f"{ratio:.2f}x the cost/unknown at {base}",
                f"<= {most:g}",
                ratio <= most,
                reports[1],
            )

    def parallel(self) -> Iterator[Row]:
        for method in _BOTH:
            one, two = (self.run("test1", 256, method, ranks) for ranks in (1, 2))
            gain = one["seconds"] / two["seconds"]
            yield Row(f"test1 256 {method}, 2 ranks", f"{gain:.2f}x faster than 1", ">= 1.6", gain >= 1.6, two)

    def large(self) -> Iterator[Row]:
        coarse, fine = (self.run("test1", cells, "fmg", 2) for cells in (256, 512))
        order = math.log2(coarse["max_error"] / fine["max_error"])
        measured = f"order {order:.2f}, {fine['peak_memory_bytes'] / 2**30:.1f} GiB"
        yield Row("test1 512 fmg, 2 ranks", measured, "2 +- 0.1", abs(order - 2) <= 0.1, fine)

    def startup(self) -> Iterator[Row]:
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (run_phess("-cells 16", cache=cache)["wall"] for _ in range(1 + self.repeats))
        yield Row("whole process, 16 cells", f"{min(warm):.2f} s warm", "<= 2", min(warm) <= 2)
        yield Row("whole process, 16 cells", f"{cold:.1f} s with the first compile", "<= 60", cold <= 60)

    def baseline(self) -> Iterator[Row]:
        yield self.in_fft_solves("test1 64 newton", self.run("test1", 64), None)
        yield self.in_fft_solves("test1 64 newton, gamg", self.run("test1", 64, extra="-pc_type gamg"), None)


CASES: dict[str, Callable[[Benchmark], Iterator[Row]]] = {
    name: getattr(Benchmark, name)
    for name in ("smooth", "monge_ampere", "singular", "sizes", "parallel", "large", "startup", "baseline")
}


def profiles() -> dict[str, dict[str, float]]:
    runs = (("test1", 256, "fmg"), ("test1", 256, "newton"), ("test4", 128, "newton"))
    return {
        f"{name} {n} {method}": time_shares(f"-problem {name} -cells {n} -method {method}") for name, n, method in runs
    }


def _cost(report: Report) -> float:
    return report["seconds"] / report["unknowns"]
