"""Engineering and scientific models with uncertain inputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Simulator(NamedTuple):
    inputs: list  # Frozen SciPy distributions.
    function: Callable  # It takes one array for each input.

    def at(self, U: np.ndarray) -> np.ndarray:
        """Map uniform points to the inputs."""
        return np.column_stack([law.ppf(u) for law, u in zip(self.inputs, U.T, strict=True)])

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.function(*np.asarray(X).T)


def uniform(lower: float, upper: float):
    return stats.uniform(lower, upper - lower)


def triangle(lower: float, upper: float):
    return stats.triang(0.5, lower, upper - lower)


def lognormal(mean: float, variation: float):
    return stats.lognorm(np.log1p(variation**2) ** 0.5, scale=mean / np.hypot(1, variation))


def gumbel(mean: float, deviation: float):
    scale = deviation * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def flood(flow, friction, low, high, dyke, bank, length, width):
    depth = (flow / (width * friction * np.sqrt((high - low) / length))) ** 0.6
    return low + depth - dyke - bank


def cantilever(modulus, across, down, width, height):
    return 4e6 / (modulus * width * height) * np.hypot(down / height**2, across / width**2)


def oscillator(mass, first, second, limit, force, duration):
    rate = np.sqrt((first + second) / mass)
    return 3 * limit - np.abs(2 * force / (mass * rate**2) * np.sin(rate * duration / 2))


def truss(chord_modulus, chord, brace_modulus, brace, *loads):
    shape = np.array([36, 100, 140, 140, 100, 36]), 2 * 2**0.5 * np.array([1, 3, 5, 5, 3, 1])
    by_chords, by_braces = (each @ np.array(loads) for each in shape)
    return by_chords / (chord_modulus * chord) + by_braces / (brace_modulus * brace)


def drug_level(absorption, clearance, volume, share):
    elimination = clearance / volume
    rise = np.exp(-6 * elimination) - np.exp(-6 * absorption)
    return 100 * share / volume * absorption / (absorption - elimination) * rise


def reactor(temperature, energy, log_rate, time, ratio):
    first = np.exp(log_rate - energy * 1e3 / 8.314 * (1 / temperature - 1 / 350))
    return (np.exp(-ratio * first * time) - np.exp(-first * time)) / (1 - ratio)


def exchanger(conductance, area, hot_flow, cold_flow, hot, cold):
    units, ratio = conductance * area / (4.2 * hot_flow), hot_flow / cold_flow
    decay = np.exp(-units * (1 - ratio))
    return (1 - decay) / (1 - ratio * decay) * 4.2 * hot_flow * (hot - cold)


def plume(release, wind, height, across, upward):
    spread = np.exp(-((30 / across) ** 2) / 2 - (height / upward) ** 2 / 2)
    return release / (np.pi * wind * across * upward) * spread


def resonance(mass, stiffness, damping, frequency):
    return 1 / np.hypot(stiffness - mass * frequency**2, damping * frequency)


def four_branches(a, b):
    bowl, along = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
    return np.minimum(bowl - np.abs(along), 7 / 2**0.5 - np.abs(a - b))


def dose_response(dose, half, slope, top):
    return top / (1 + (half / dose) ** slope)


def borehole(radius, reach, upper, upper_head, lower, lower_head, length, conductivity):
    decades = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (decades * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (decades * resistance)


def short_column(strength, moment, force):
    return 1 - 4 * moment / (5 * 15**2 * strength) - (force / (5 * 15 * strength)) ** 2


def epidemic_peak(contact, recovery, susceptible, admitted):
    threshold = recovery / contact
    return admitted * (susceptible - threshold * (1 + np.log(susceptible / threshold)))


def pipe_loss(flow, diameter, length, roughness, viscosity):
    speed = 4 * flow / (np.pi * diameter**2)
    rough = roughness / (3.7 * diameter) + 5.74 * (viscosity / (speed * diameter)) ** 0.9
    return length / diameter * speed**2 / (8 * 9.81 * np.log10(rough) ** 2)


# The choice of scales and the calibration of the surrogate were tuned on these.
SIMULATORS = {
    "River flood": Simulator(
        [
            stats.gamma(4, scale=340),
            stats.truncnorm(-15 / 8, np.inf, 30, 8),
            triangle(49, 51),
            triangle(54, 56),
            uniform(7, 9),
            triangle(55, 56),
            triangle(4990, 5010),
            triangle(295, 305),
        ],
        flood,
    ),
    "Cantilever": Simulator(
        [
            stats.norm(*each)
            for each in ((2.9e7, 1.45e6), (500, 100), (1000, 100), (2.5, 0.05), (3.9, 0.08))
        ],
        cantilever,
    ),
    "Oscillator": Simulator(
        [
            stats.norm(*each)
            for each in ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2))
        ],
        oscillator,
    ),
    "Truss": Simulator(
        [lognormal(mean, 0.1) for mean in (2.1e11, 2e-3, 2.1e11, 1e-3)] + [gumbel(5e4, 7.5e3)] * 6,
        truss,
    ),
    "Drug level": Simulator(
        [lognormal(1.5, 0.3), lognormal(4, 0.3), lognormal(40, 0.2), stats.beta(16, 4)], drug_level
    ),
    "Reactor yield": Simulator(
        [stats.norm(350, 4), uniform(60, 90), stats.norm(0, 0.2), uniform(1, 3), uniform(0.1, 0.4)],
        reactor,
    ),
    "Heat exchanger": Simulator(
        [
            lognormal(0.8, 0.2),
            uniform(8, 12),
            triangle(1, 2),
            triangle(2.5, 4),
            stats.norm(90, 4),
            stats.norm(20, 3),
        ],
        exchanger,
    ),
    "Plume (skewed)": Simulator(
        [
            lognormal(10, 0.3),
            stats.weibull_min(3, 1, 4),
            uniform(30, 60),
            uniform(30, 60),
            uniform(20, 40),
        ],
        plume,
    ),
    "Resonance (a ridge)": Simulator(
        [stats.norm(1, 0.05), stats.norm(1, 0.08), uniform(0.15, 0.3), uniform(0.7, 1.2)], resonance
    ),
    "Four branches (kinks)": Simulator([stats.norm()] * 2, four_branches),
    "Dose response (saturating)": Simulator(
        [lognormal(2, 0.6), lognormal(1, 0.3), uniform(2, 5), stats.norm(100, 2)], dose_response
    ),
}
# Of these, only the borehole's function played a part in that.
FRESH = {
    "Borehole": Simulator(
        [stats.norm(0.1, 0.0162), stats.lognorm(1.0056, scale=np.exp(7.71))]
        + [
            uniform(*ends)
            for ends in (
                (63070, 115600),
                (990, 1110),
                (63.1, 116),
                (700, 820),
                (1120, 1680),
                (9855, 12045),
            )
        ],
        borehole,
    ),
    "Short column": Simulator(
        [lognormal(5, 0.1), stats.norm(2000, 400), stats.norm(500, 100)], short_column
    ),
    "Epidemic peak": Simulator(
        [lognormal(0.5, 0.15), triangle(0.1, 0.2), uniform(0.7, 1), stats.beta(8, 150)],
        epidemic_peak,
    ),
    "Pipe loss": Simulator(
        [
            gumbel(0.05, 0.008),
            stats.norm(0.2, 0.005),
            uniform(450, 550),
            lognormal(2e-4, 0.5),
            triangle(8e-7, 1.3e-6),
        ],
        pipe_loss,
    ),
}


def sulphur(source, share, residence, scattering, humidity, cloud, albedo, upward):
    burden = 3 * source * share * residence / 5.1e14 * 1e12 / 365
    return -683 * (1 - cloud) * 0.58 * (1 - albedo) ** 2 * upward * scattering * humidity * burden


def robot_arm(*values):
    angles, lengths = np.cumsum(values[:3], 0), np.array(values[3:])
    return np.hypot((lengths * np.cos(angles)).sum(0), (lengths * np.sin(angles)).sum(0))


def throw(speed, angle, height, drag):
    rise = speed * np.sin(angle)
    duration = (rise + np.sqrt(rise**2 + 2 * 9.81 * height)) / 9.81
    return speed * np.cos(angle) * -np.expm1(-drag * duration) / drag


def stirred_tank(temperature, energy, time, feed):
    number = time * feed * np.exp(-energy * 1e3 / 8.314 * (1 / temperature - 1 / 340))
    return 1 - (np.sqrt(1 + 4 * number) - 1) / (2 * number)


def fatigue_life(crack, stress, coefficient, exponent, toughness):
    critical, power = (toughness / stress) ** 2 / np.pi, 1 - exponent / 2
    growth = coefficient * (stress * np.pi**0.5 / 10) ** exponent
    return (critical**power - crack**power) / (power * growth)


def vessel_stress(pressure, radius, wall, outside):
    inner, outer = radius**2, (radius + wall) ** 2
    return (pressure * (outer + inner) - 2 * outside * outer) / (outer - inner)


def fin(transfer, conductivity, thickness, length, excess):
    rate = np.sqrt(2 * transfer / (conductivity * thickness))
    return conductivity * thickness * rate * np.tanh(rate * length) * excess


def slope_safety(cohesion, friction, angle, depth, weight, water):
    normal = (weight - 9.81 * water) * depth * np.cos(angle) ** 2
    return (cohesion + normal * np.tan(friction)) / (weight * depth * np.sin(2 * angle) / 2)


def spill(mass, diffusion, distance, time):
    return mass / np.sqrt(diffusion * time) * np.exp(-(distance**2) / (4 * diffusion * time))


# The choice of scales and the calibration of the surrogate were not tuned on these.
UNTUNED = {
    **{name: FRESH[name] for name in ("Short column", "Epidemic peak", "Pipe loss")},
    "Sulphur forcing": Simulator(
        [lognormal(*each) for each in ((71, 0.14), (0.5, 0.4), (5.5, 0.4), (5, 0.34), (1.7, 0.18))]
        + [stats.beta(30, 20), stats.beta(6, 34), triangle(0.2, 0.4)],
        sulphur,
    ),
    "Robot arm": Simulator([uniform(0, np.pi)] * 3 + [uniform(0.3, 1)] * 3, robot_arm),
    "Throw": Simulator(
        [stats.norm(20, 3), uniform(0.3, 1.2), uniform(0, 5), lognormal(0.2, 0.5)], throw
    ),
    "Stirred tank": Simulator(
        [uniform(320, 370), stats.norm(70, 5), uniform(0.5, 5), triangle(0.5, 2)], stirred_tank
    ),
    "Fatigue life": Simulator(
        [
            lognormal(1e-3, 0.4),
            stats.norm(100, 12),
            lognormal(1e-8, 0.3),
            uniform(2.8, 3.4),
            stats.norm(60, 5),
        ],
        fatigue_life,
    ),
    "Vessel stress": Simulator(
        [gumbel(10, 1.5), uniform(0.3, 0.8), uniform(0.01, 0.06), uniform(0.1, 1)], vessel_stress
    ),
    "Cooling fin": Simulator(
        [
            lognormal(40, 0.5),
            uniform(50, 400),
            uniform(5e-4, 4e-3),
            uniform(0.02, 0.2),
            stats.norm(60, 8),
        ],
        fin,
    ),
    "Slope safety": Simulator(
        [
            lognormal(8, 0.4),
            stats.norm(0.55, 0.05),
            uniform(0.4, 0.7),
            uniform(1.5, 6),
            stats.norm(19, 1),
            uniform(0, 1),
        ],
        slope_safety,
    ),
    "Spill": Simulator(
        [uniform(7, 13), uniform(0.02, 0.12), uniform(0.5, 3), uniform(10, 60)], spill
    ),
}
