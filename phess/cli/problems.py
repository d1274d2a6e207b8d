"""The options that state a problem."""

from ..errors import InputError
from ..problem.fields import Formula
from ..problem.gallery import GALLERY
from ..problem.geometry import DIRICHLET, as_sides
from ..problem.problem import Problem, statement_of
from ..problem.statement import Statement
from .arguments import Arguments, Table

PROBLEM_OPTIONS: Table = {
    "problem": ("NAME", "a problem from the gallery (default test1)"),
    "dim": ("2|3", "your own problem: its dimension,"),
    "k": ("K", "its order, 1 <= k <= dim,"),
    "f": ("FORMULA|FILE", "its right-hand side, f >= 0,"),
    "g": ("FORMULA|FILE", "its boundary values,"),
    "exact": ("FORMULA|FILE", "and its exact solution; a formula alone gives f and g"),
    "boundary": ("KIND[,KIND]", "dirichlet (default); or periodic or neumann, also by axis, with no g"),
    "box": ("x0,x1,y0,y1[,z0,z1]", "default: the unit square or cube"),
}


def problem_from(arguments: Arguments) -> Statement:
    return statement_of(_problem(arguments))


def _problem(arguments: Arguments) -> Problem:
    own = arguments.own
    box = [_constant(text) for text in own["box"].split(",")] if "box" in own else None
    fields = [name for name in ("f", "g", "exact") if name in own]
    if fields and "problem" in own:
        raise InputError(f"-problem conflicts with -{fields[0]}: take a problem from the gallery, or state your own")
    if fields:
        if missing := [f"-{name}" for name in ("dim", "k") if name not in own]:
            raise InputError(f"your own problem needs {' and '.join(missing)} too")
        dim, k = arguments.whole("dim"), arguments.whole("k")
        return Problem(
            dim, k, own.get("f"), own.get("g"), exact=own.get("exact"), box=box, boundary=own.get("boundary", DIRICHLET)
        )
    name = own.get("problem", "test1")
    for option in ("dim", "k"):
        if option in own and name in GALLERY and arguments.whole(option) != getattr(GALLERY[name], option):
            raise InputError(
                f"-{option} {own[option]} conflicts with the problem {name}, which has {option} = "
                f"{getattr(GALLERY[name], option)}; for your own problem give -f and -g, or -exact"
            )
    problem = Problem.gallery(name, box)
    if as_sides(own.get("boundary", problem.boundary), problem.dim) != problem.boundary:
        raise InputError(f"-boundary conflicts with the problem {name}; for your own problem give -f, or -exact")
    return problem


def gallery_listing() -> str:
    lines = [f"{name:16} {e.dim:3} {e.k:2}  {'yes' if e.exact else 'no':6} {e.about}" for name, e in GALLERY.items()]
    return "\n".join([f"{'name':16} dim  k  exact  solution", *lines])


def _constant(text: str) -> float:
    try:
        formula = Formula("-box", text, 0)
    except InputError:
        raise InputError(f"-box needs numbers, such as -1,1,0,2*pi; got '{text}'") from None
    return float(formula.at([]))
