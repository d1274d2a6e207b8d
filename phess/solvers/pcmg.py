"""PETSc's own PCMG on phess's grids, for users who steer multigrid with -mg_* or -pc_mg_* options."""

import contextlib

from petsc4py import PETSc

from ..grid.grid import Grid
from ..grid.hierarchy import Hierarchy
from ..runtime.options import UserOptions, overridden
from .matrices import OperatorMatrix, transfer_matrix
from .operator import Operator

_COARSEST_POINTS = 150


def needs_entries(options: UserOptions) -> bool:
    smoothers = [options.get(name) for name in options.matching(r"mg_(levels|fine)_.*pc_type$")]
    return bool(set(smoothers) - {"jacobi", "none"} or options.matching("pc_mg_galerkin|mg_levels_.*pc_sor_.*ward"))


def grids_of_levels(hierarchy: Hierarchy, finest: Grid, wanted: int | None) -> list[Grid]:
    grids = [finest]
    while len(grids) < wanted if wanted else grids[-1].vector_sizes[1] > _COARSEST_POINTS or len(grids) == 1:
        if not (coarse := hierarchy.coarser(grids[-1])):
            break
        grids.append(coarse)
    return grids


class PetscMultigrid:
    def __init__(
        self,
        hierarchy: Hierarchy,
        operator: Operator,
        options: UserOptions,
        assembled: bool,
        stack: contextlib.ExitStack,
    ) -> None:
        self.hierarchy, self.stack, self.assembled = hierarchy, stack, assembled
        grids = grids_of_levels(hierarchy, operator.grid, options.integer("pc_mg_levels", 1))
        self.levels = [OperatorMatrix(operator, assembled or len(grids) == 1)]
        self.levels += [OperatorMatrix(Operator(grid), assembled or grid is grids[-1]) for grid in grids[1:]]
        for level in self.levels[1:]:
            stack.callback(level.mat.destroy)
        # A differenced Jacobian has entries, but no coefficients to average.
        galerkin = "both" if options.matching("snes_fd") else "none"
        self.galerkin = options.get("pc_mg_galerkin", galerkin) not in ("none", "external")
        defaults = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "sor"}
        if not assembled and options.get("mg_levels_ksp_type", "richardson") == "richardson":
            defaults["mg_levels_pc_sor_omega"] = 1.15
        stack.enter_context(options.defaults(defaults | {"pc_mg_galerkin": galerkin}))
        # The coarser grids of a sequence have fewer levels than the user asked for.
        stack.enter_context(overridden({"pc_mg_levels": len(grids)}))

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(self.levels))
        for number, coarse, fine in zip(
            range(1, len(self.levels)), self.levels[::-1], self.levels[-2::-1], strict=False
        ):
            below, above = coarse.operator.grid, fine.operator.grid
            prolong = transfer_matrix(self.hierarchy, "linear", below, above, self.assembled)
            restrict = transfer_matrix(self.hierarchy, "average", above, below, self.assembled)
            pc.setMGInterpolation(number, prolong)
            pc.setMGRestriction(number, restrict)
            smoother = pc.getMGSmoother(number - 1)
            if not self.galerkin:
                smoother.setOperators(coarse.mat)
            # Under a SNES, PCMG restricts the iterate into a vector from each level's DM.
            dm, template = smoother.getDM(), below.vector(below.zeros())
            dm.setGlobalVector(template)
            for handle in (prolong, restrict, smoother, dm, template):
                handle.destroy()

    def refresh(self) -> None:
        for fine, coarse in zip(self.levels, [] if self.galerkin else self.levels[1:], strict=False):
            coarse.operator.average(fine.operator, self.hierarchy, coarse.operator.grid.zeros())
            coarse.refresh()
