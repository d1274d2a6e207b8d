"""Named problems on the unit square or cube. Tests 1 to 5 are those of Awanou's paper."""

from typing import NamedTuple


class Entry(NamedTuple):
    about: str
    dim: int
    k: int
    f: str
    g: str
    g_is_exact: bool = True


_R2, _R3 = "(x^2 + y^2)", "(x^2 + y^2 + z^2)"
_OFF_CENTRE2 = "sqrt((x - 0.5)^2 + (y - 0.5)^2)"
_OFF_CENTRE3 = "sqrt((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2)"
_SINGULAR = "singular at a corner"
_FLAT = "f = 1, g = 0: singular along the boundary"
_C1 = "only once differentiable; f = 0 in a ball"

GALLERY = {
    "test1": Entry("smooth and convex", 3, 2, f"(12 + 16*{_R3})*exp({_R3})^2", f"exp({_R3})"),
    "test2": Entry("smooth, 2-convex but not convex", 3, 2, f"4*(6 - {_R3})/(2 + {_R3})^3", f"log(2 + {_R3})"),
    "test3": Entry(_SINGULAR, 3, 2, f"(9 - {_R3})/(3 - {_R3})^2", f"-sqrt(3 - {_R3})"),
    "test4": Entry(_FLAT, 3, 2, "1", "0", g_is_exact=False),
    "test5": Entry("degenerate, with a kink", 3, 3, "0", "abs(x - 0.5)"),
    "ma2d-smooth": Entry("smooth", 2, 2, f"(1 + {_R2})*exp({_R2})", f"exp({_R2}/2)"),
    "ma2d-ball": Entry(_SINGULAR, 2, 2, f"2/(2 - {_R2})^2", f"-sqrt(2 - {_R2})"),
    "ma2d-c1": Entry(_C1, 2, 2, f"1 - 0.2/max({_OFF_CENTRE2}, 0.2)", f"max({_OFF_CENTRE2} - 0.2, 0)^2/2"),
    "ma2d-flat": Entry(_FLAT, 2, 2, "1", "0", g_is_exact=False),
    "ma3d-smooth": Entry("smooth", 3, 3, f"(1 + {_R3})*exp(1.5*{_R3})", f"exp({_R3}/2)"),
    "ma3d-ball": Entry(_SINGULAR, 3, 3, f"3/(3 - {_R3})^2.5", f"-sqrt(3 - {_R3})"),
    "ma3d-c1": Entry(_C1, 3, 3, f"(1 - 0.2/max({_OFF_CENTRE3}, 0.2))^2", f"max({_OFF_CENTRE3} - 0.2, 0)^2/2"),
    "ma3d-flat": Entry(_FLAT, 3, 3, "1", "0", g_is_exact=False),
}
