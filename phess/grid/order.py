"""The order of convergence that solutions on three grids show."""

import math

import numpy as np

_ORDERS = np.linspace(-8, 8, 1600)  # without 0


def observed_order(spacings: tuple[float, float, float], first_gap: float, second_gap: float) -> float | None:
    """The p for which u_h = u + C h^p has these gaps between successive grids, coarsest first."""
    coarse, middle, fine = spacings
    ratios = ((coarse / middle) ** _ORDERS - 1) / (1 - (fine / middle) ** _ORDERS)
    order = np.interp(math.log(first_gap / second_gap), np.log(ratios), _ORDERS, left=math.nan, right=math.nan)
    return None if math.isnan(order) else float(order)
