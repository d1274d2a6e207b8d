"""phess transport finds the optimal map T = x + grad u that carries one density to another in the same box:

    det(I + D^2 u) = c source(x) / target(T(x)),

with Neumann or periodic sides. From a uniform source, T moves a mesh so that its points gather where the target is
large. Each density is a formula, a data file or an image, of any size and mass.

usage: [mpiexec -n N] phess transport [OPTION...] [PETSc options...]

Exit status 0 means a converged map that folds no cell where the source is positive; the others are as for phess.
"""

import sys
from collections.abc import Sequence

from . import solve
from .arguments import Table
from .problems import TRANSPORT_OPTIONS
from .program import run_parallel

_OWN: Table = {
    **TRANSPORT_OPTIONS,
    "dim": ("2|3", "default: that of the data, or 2"),
    "boundary": ("KIND[,KIND]", "neumann (default) or periodic, also by axis"),
    "problem": ("NAME", "or a transport problem from the gallery"),
    "exact": ("FORMULA|FILE", "the exact potential u, to report the error"),
    "map": ("A[,B]", "write T as .npy, indexed [x, y, z, i], or the moved mesh as .vts"),
    "method": ("NAME", "newton (default) or fmg"),
}
_SHARED = {name: row for name, row in solve.OPTIONS.items() if name not in _OWN}
# Those of other equations stay out of the help text, and are refused.
OPTIONS: Table = {
    **_OWN,
    **_SHARED,
    **dict.fromkeys(("k", "f", "g", "domain", "scheme", "stencil_width"), ("VALUE", "")),
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    return run_parallel(argv, __doc__, OPTIONS, lambda arguments, comm: solve.run(arguments, comm, is_transport=True))
