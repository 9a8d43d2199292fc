"""How wide a model's posterior must be, by the errors that it makes on values that it has not seen.

This is the one place where a surrogate's variance is raised. Every interval inherits it.
"""

import math

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ..._utils.inputs import Array
from .._average import Average
from .._scales import ShiftedLog
from .families import Polynomials, Smooth
from .members import Member, Part, Sample
from .replicates import Replicates

_UPPER, _LEAST_FREEDOM = 0.975, 1.3  # Student's quantile is then at most 3.8 times the normal one.
# Normal errors have n / 3 degrees of freedom. Below this share of n, f is rough in some place.
_EVEN_SHARE = 0.25
# The offset, in standard errors of the mean error: for the roughest f, off the plain scale, and
# under unbounded inputs. They were chosen on Genz's integrands, poles, jumps and 15 simulators.
_ROUGH_OFFSET, _WARPED_OFFSET, _UNBOUNDED_OFFSET = 1.5, 0.6, 0.1
_MOST_LOG_OFFSET = 0.25  # In a logarithm it raises every mean, and this does so by 3%.
_OFFSET_WIDTH = 0.15  # The offset vanishes so near a run, as a share of the distance between runs.
# A tail's offset sets in over this share of the bulk's range, or over this share of the widest gap
# between the runs, which it then bridges.
_TAIL_WIDTH, _GAP_SHARE = 0.15, 0.4
_MOST_TAILS, _AVERAGED = 3, 128  # So many inputs get one, and so many rows give a main effect.
_FLAT = 1e6  # The width of a kernel in the columns that it ignores.
_OFFSET_NOISE = -14.0  # The logarithm of a ratio that keeps replicates' matrix regular.


def likeliest_scale(part: Part, replicates: Replicates) -> float:
    """Return the factor of one GP's covariances.

    It is the likelihood's, or what the leave-one-out errors show if that is larger. It rises for
    the degrees of freedom that the fit used up.
    """
    solution, (_, groups, shares) = part.solution, replicates
    errors, variances = solution.left_out(groups)
    shown = float((errors.square() / variances) @ shares / shares.sum())
    degrees = len(shares) - 1
    return max(solution.scale, shown) * max(degrees / max(degrees - part.freedom, 2), 1)


def calibrated(average: Average) -> Average:
    """Return the GP whose 95% intervals are those of a Student process, with a common offset.

    The scale is a mean of squared leave-one-out errors r, each over its predicted variance. Where f
    is rough in one place, a few errors make up that mean, and so it is uncertain. By
    Satterthwaite's rule it has the degrees of freedom::

        (sum r)^2 / sum r^2

    A smooth GP also expects its errors to cancel in an average. They do not if it misses a pole or
    a jump, or where it extrapolates: beyond the values seen, or into an input's tail. So then f
    gets an unknown offset, everywhere but at the runs. It is small beside the error at a point, but
    not in an integral.
    """
    sample, (mean, variance) = average.sample, average.left_out
    shares, count = sample.replicates.shares, sample.replicates.settings
    freedom = _freedom((sample.y - mean).square() / variance, shares)
    offset = _error_of_mean(average) * max(
        _ROUGH_OFFSET * (1 - freedom / (_EVEN_SHARE * count)),
        0 if sample.scale.unbounded.is_affine else _WARPED_OFFSET,
        _UNBOUNDED_OFFSET if sample.coordinates.tails.any() else 0,
    )
    if isinstance(sample.scale.unbounded, ShiftedLog):
        offset = min(offset, _MOST_LOG_OFFSET / sample.unit)
    widths = np.full(sample.coordinates.dim, _OFFSET_WIDTH * sample.spacing)
    further = [_offset_part(sample, widths, offset)] if offset else []
    factor = _student(freedom) ** 2
    return average.widened(
        factor, [*further, *_tail_parts(average), *_label_parts(average, factor)]
    )


def _freedom(squares: Tensor, shares: Tensor) -> float:
    squares = (squares / squares.max().clamp_min(1e-300)).clamp_min(1e-100)
    return float((squares @ shares) ** 2 / (squares.square() @ shares))


def _student(freedom: float) -> float:
    """Return how much wider Student's interval is than the normal one."""
    return float(stdtrit(max(freedom, _LEAST_FREEDOM), _UPPER) / ndtri(_UPPER))


def _error_of_mean(average: Average) -> float:
    """Return the raw average's standard error, in the sample's units, if no errors cancelled.

    Off the plain scale, each error counts by the outcome's slope in the GP there. Often a few of
    them then make up the sum, which is widened for that.
    """
    sample, shares = average.sample, average.sample.replicates.shares
    slopes = 1 / sample.scale.slope(sample.raw)
    slopes = slopes / (slopes @ shares)
    if sample.scale.unbounded.is_affine:  # Runs far out in a long tail stand for little of it.
        in_tails = sample.Z[:, sample.coordinates.long_tailed_columns]
        slopes = slopes * ((in_tails - 0.5).abs() < 1).all(1)
    noise = average.noise if sample.variances is None else sample.variances
    squares = (slopes * (sample.y - average.left_out[0])).square()
    variance = max(float((squares - slopes.square() * noise) @ shares), 0)
    return math.sqrt(variance) * _student(_freedom(squares, shares))


def _tail_parts(average: Average) -> list[Part]:
    """Return an offset beyond the last runs, for the inputs whose tails are longer than a normal's.

    The GPs return to their constant there, whatever f does. It may well change by as much again as
    it has from its average, as an exponential does under an exponential tail. So the offset's size
    is the input's main effect at its outermost value.
    """
    if not (sample := average.sample).coordinates.long_tailed_columns:
        return []
    best = average.likeliest
    is_log = isinstance(sample.scale.unbounded, ShiftedLog)  # The exponential would be boundless.
    if is_log or isinstance(best.member.family, Polynomials):
        return []

    def effect(column: int) -> float:
        Z = sample.Z[:: len(sample.Z) // _AVERAGED + 1].expand(3, -1, -1).clone()
        Z[1:, :, column] = torch.stack(sample.Z[:, column].aminmax())[:, None]
        means = best.member.form.apply(Z, best.member.Z, best.solution.coefficients).mean(1)
        return float((means[1:] - means[0]).abs().max())

    def widths(column: int) -> Array:
        gap = float(sample.Z[:, column].sort().values.diff().max())
        order = np.array([*sample.coordinates.ordered, *sample.coordinates.categories])
        return np.where(order == column, max(_GAP_SHARE * gap, _TAIL_WIDTH), _FLAT)

    effects = sorted((effect(j), j) for j in sample.coordinates.long_tailed_columns)[-_MOST_TAILS:]
    return [_offset_part(sample, widths(j), size) for size, j in effects]


def _label_parts(average: Average, factor: float) -> list[Part]:
    """Return a GP that differs freely between labels, if the rare ones need more variance.

    The kernel and its scale suit the common labels, whose errors drown the others'. A smooth GP of
    each label's own is all but known where there are many runs, so it widens only the rest. Its
    scale gives the rare labels' errors their own Student interval.
    """
    sample, (mean, variance) = average.sample, average.left_out
    if not (rare := sample.coordinates.has_rare_label(sample.Z)).any():
        return []
    squares, shares = (sample.y - mean)[rare].square(), sample.replicates.shares[rare]
    # These few rows alone have set how much the labels differ, as in `Average.optimism`.
    optimism = max(average.optimism, (count := float(shares.sum())) / max(count - 2, 1))
    squares = squares * optimism * _student(_freedom(squares / variance[rare], shares)) ** 2
    if (missing := float((squares - factor * variance[rare]) @ shares / count)) <= 0:
        return []
    family = Smooth(sample.coordinates, sample.noise_prior, alike=False)
    rates = family.named(family.centre)["columns"].copy()
    for k, column in enumerate(sample.coordinates.categories, family.count):
        is_rare_here = sample.coordinates.has_rare_label(sample.Z, [column]).any()
        rates[k] = math.log(_FLAT) if is_rare_here else rates[k]
    blocks: dict[str, Array | float] = {"columns": rates}
    if family.has_nugget:
        blocks["noise"] = max(math.log(average.noise / missing + 1e-300), _OFFSET_NOISE)
    part = Part(Member(family, family.vector(**blocks), sample), sample.y, 0.0)
    part.scale = missing / float(part.left_out(sample.replicates.groups)[1][rare] @ shares / count)
    return [part]


def _offset_part(sample: Sample, widths: Array, deviation: float) -> Part:
    """What a kernel leaves open of its constant is 0 near the runs, and 1 a few widths away."""
    family = Smooth(sample.coordinates, sample.noise_prior, alike=False)
    blocks: dict[str, Array | float] = {"columns": -np.log(widths)}
    blocks |= {"noise": _OFFSET_NOISE} if family.has_nugget else {}
    member = Member(family, family.vector(**blocks), sample)
    offset = (deviation * float(member.system.length)) ** 2
    return Part(member, sample.y, 0.0, scale=0.0, offset=offset)
