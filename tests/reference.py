"""Admissible solutions of the scheme on the unit square or cube, by cells a side.

MAX_ERROR and MIN_U come from a separate serial NumPy solver, and hold to 1e-5 relative. PRINTED is from Tables 1
to 3 of G. Awanou, "Iterative methods for k-Hessian equations".
"""

MAX_ERROR = {
    "test1": {
        2: 0.06232843,
        4: 0.02655571,
        8: 0.007783593,
        16: 0.002061647,
        32: 0.0005244891,
        64: 0.0001315849,
    },
    "test2": {
        2: 0.0006524084,
        4: 0.0005065283,
        8: 0.0001385038,
        16: 3.558745e-05,
        32: 9.127641e-06,
        64: 2.28563e-06,
    },
    "test3": {16: 0.001108449, 32: 0.0009797096, 64: 0.0007661793},
    "test5": {8: 0.0, 16: 0.0},
    "ma2d-smooth": {16: 0.0002664328, 32: 6.696376e-05, 64: 1.678143e-05, 128: 4.196508e-06},
    "ma2d-ball": {16: 0.02211285, 32: 0.01691981, 64: 0.01244022, 128: 0.008970183},
    "ma2d-c1": {16: 0.00125626, 32: 0.0003763258, 64: 0.0001307174, 128: 5.599296e-05},
    "ma3d-smooth": {8: 0.001157382, 16: 0.0002977247, 32: 7.550787e-05},
    "ma3d-ball": {8: 0.00141686, 16: 0.001376577, 32: 0.001101737},
    "ma3d-c1": {8: 0.002566944, 16: 0.0009596794},
}
MIN_U = {
    "test4": {8: -0.1068521, 16: -0.1134032, 32: -0.1166246, 64: -0.118205},
    "ma2d-flat": {16: -0.1757379, 32: -0.1806486, 64: -0.1831274, 128: -0.18437},
    "ma3d-flat": {8: -0.2101794, 16: -0.2284372, 32: -0.2371787},
}
PRINTED = {
    "test1": {2: 0.062328, 4: 0.026556, 8: 0.0077836, 16: 0.0020616, 32: 0.00052449},
    "test2": {2: 0.00065241, 4: 0.00050653, 8: 0.0001385, 16: 3.5587e-05, 32: 9.1276e-06},
    "test3": {16: 0.0011084, 32: 0.00097971, 64: 0.00076618},
}

# With no Dirichlet side: cells, the constant a, and max u − min u. From the same separate solver.
CLOSED = {
    "periodic-sigma2": (16, 0.9991080, 0.0226411),
    "periodic-ma3d": (16, 1.1668576, 0.0805219),
    "neumann-ma2d": (32, 1.6332226, 0.3976763),
}
MAP_ERROR = {"transport-smooth": {16: 1.369e-3, 32: 3.419e-4, 64: 8.546e-5}}  # the largest in a component


def cases(table):
    return [(name, cells) for name, values in table.items() for cells in values]
