"""A whole solve: the choice of method, the start, and the sequence of grids."""

import functools

from ..errors import unknown
from ..grid.hierarchy import halved
from ..grid.sampling import sample_initial
from ..problem.data import Data
from ..problem.fields import Field
from .chord import Chord
from .double import Double
from .fmg import FullMultigrid
from .gauss_seidel import GaussSeidel
from .method import Method, Result
from .newton import Newton
from .newton_polynomial import NewtonPolynomial
from .poisson import poisson_start
from .scheme import Scheme
from .subharmonic import Subharmonic

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Newton, FullMultigrid, NewtonPolynomial, Chord, Subharmonic, GaussSeidel, Double)
}
_COARSEST_CELLS = 4


def method_named(name: str) -> type[Method]:
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]


def solve_sequence(method: Method, finest: Scheme, initial: Field | None, refinements: int | None) -> Result:
    """Solve on coarser grids first if the method does, or `refinements` of them if that is given."""
    sizes = [finest.grid.cells]
    if refinements is not None:
        while len(sizes) <= refinements and min(sizes[-1]) > 2:
            sizes.append(halved(sizes[-1]))
        if len(sizes) <= refinements:
            method.run.observer.warn(
                f"-snes_grid_sequence {refinements} is cut to {len(sizes) - 1}: no grid is coarser"
            )
    elif method.sequences_grids:
        while min(sizes[-1]) > _COARSEST_CELLS:
            sizes.append(halved(sizes[-1]))
    given = len(sizes)
    if initial is not None:
        # Grids coarser than the initial field are finished work; but fmg measures its error against the next one.
        given = max(0, sum(_covers(cells, initial) for cells in sizes) - 1) if isinstance(initial, Data) else 0
        sizes = sizes[: given + 1 + isinstance(method, FullMultigrid)]
    schemes = [finest]
    for cells in sizes[1:]:
        schemes.append(schemes[-1].on(finest.hierarchy.grid(cells)))

    # Read now: a checkpoint may replace the file.
    starts = {s: sample_initial(initial, s.grid) - s.offset for s in schemes[given:]} if initial else {}

    def start(depth: int) -> None:
        scheme = schemes[depth]
        if scheme in starts:
            scheme.u[scheme.grid.interior] = starts[scheme]
        elif scheme is schemes[-1]:
            poisson_start(scheme, method.run, as_in_paper=not method.sequences_grids)
        else:
            method.run.richardson.predict(scheme, schemes[depth + 1])
            _smooth(scheme)
        scheme.impose_boundary()

    for depth in reversed(range(len(schemes))):
        start(depth)
        result = method.solve(schemes[depth], depth, functools.partial(start, depth))
        method.run.richardson.record(schemes[depth], converged=not result.failure)
    return result


def _smooth(scheme: Scheme) -> None:
    """Interpolation leaves a rough residual, which would spoil the first step."""
    ghosted = scheme.grid.with_ghosts(scheme.u)
    for _ in range(2):
        scheme.relax(ghosted, None, 1.0)
    scheme.grid.copy_back(ghosted, scheme.u)


def _covers(cells: tuple[int, ...], initial: Data) -> bool:
    return all(mine >= theirs for mine, theirs in zip(cells, initial.cells, strict=True))
