"""The functions that the default design was tuned on: BoTorch's, and four engineering models."""

import math

import torch
from botorch import test_functions


def borehole(X):
    """Water flow through a borehole that joins two aquifers."""
    radius, influence, upper, upper_head, lower, lower_head, length, conductivity = X.unbind(-1)
    log_ratio = (influence / radius).log()
    resistance = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
    return 2 * math.pi * upper * (upper_head - lower_head) / (log_ratio * resistance)


def circuit(X):
    """Midpoint voltage of an output-transformerless push-pull circuit."""
    base1, base2, feedback, collector1, collector2, gain = X.unbind(-1)
    load = gain * (collector2 + 9)
    voltage = (12 * base2 / (base1 + base2) + 0.74) * load + 11.35 * feedback
    return (voltage + 0.74 * feedback * load / collector1) / (load + feedback)


def piston(X):
    """Cycle time of a piston."""
    mass, area, volume, spring, pressure, ambient, gas = X.unbind(-1)
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    moved = area / (2 * spring) * ((force**2 + 4 * spring * work).sqrt() - force)
    return 2 * math.pi * (mass / (spring + area**2 * work / moved**2)).sqrt()


def wing(X):
    """Weight of a light aircraft's wing."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.unbind(-1)
    cosine = sweep.deg2rad().cos()
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    stress = pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * fuel**0.0035 * shape * stress + area * paint


def stock(name, *arguments):
    function = getattr(test_functions, name)(*arguments)
    return function, function.bounds.tolist()


FUNCTIONS = {
    "Branin": stock("Branin"),
    "Six-hump camel": stock("SixHumpCamel"),
    "Hartmann-3": stock("Hartmann", 3),
    "Styblinski-Tang": stock("StyblinskiTang", 4),
    "Ackley": stock("Ackley", 5),
    "Hartmann-6": stock("Hartmann", 6),
    "Circuit": (circuit, [[50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]]),
    "Piston": (
        piston,
        [[30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 1.1e5, 296, 360]],
    ),
    "Borehole": (
        borehole,
        [
            [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
            [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
        ],
    ),
    "Rosenbrock": stock("Rosenbrock", 10),
    "Wing weight": (
        wing,
        [
            [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
            [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
        ],
    ),
    "Levy": stock("Levy", 20),
}


def disguise(function, bounds, generator):
    """Return the function on a random 85% of each side of its box, with random sides reflected."""
    lower, upper = torch.tensor(bounds, dtype=torch.float64)
    shift, coin = torch.rand(2, len(lower), dtype=torch.float64, generator=generator)

    def on_cube(X):
        position = 0.15 * shift + 0.85 * torch.where(coin < 0.5, X, 1 - X)
        return function(lower + position * (upper - lower))

    return on_cube
