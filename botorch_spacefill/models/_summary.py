"""What a surrogate prints."""

import math
from collections import defaultdict
from collections.abc import Iterator

import torch

from .._tables.cells import some
from ._average import Average
from ._fitted import Fitted
from ._fitting.calibration import calibrated
from ._fitting.rescaling import raw_spread
from ._fitting.weighing import fit_sample

_SHOWN_OUTPUTS, _SHOWN_WEIGHT = 8, 0.05
_REFITS, _HELPFUL = 8, 1.2  # A ratio of standard deviations below this may be chance.


@torch.inference_mode(False)
@torch.no_grad()
def summary(fitted: Fitted, added: int) -> str:
    (n, d), m = fitted.data.X.shape, len(fitted.averages)
    title = f"Surrogate of {n} points in {d} {'inputs' if d > 1 else 'input'}"
    title += f", for the source {fitted.sources.target!r}" if fitted.sources else ""
    lines = [f"{title}, given {added} more since the fit" if added else title]
    if logs := fitted.coordinates.learnt_logs:
        names = [fitted.coordinates.description.names[j] for j in logs]
        lines.append(f"  inputs taken in logarithms: {some(names, 10, show=str)}")
    if failed := len(fitted.failures):
        lines.append(
            f"  {failed} {'runs' if failed > 1 else 'run'} failed; see success_probability"
        )
    for j, average in enumerate(fitted.averages[:_SHOWN_OUTPUTS]):
        name = fitted.scales[j].label(fitted.names[j])
        lines.append(f"  {name}: leave-one-out Q² = {average.q_squared:.3f}, {_noise(average)}")
        lines += (
            f"    {line}"
            for line in (_kernels(average), *_sources(fitted, j), *_cautions(fitted, j))
        )
    if m > _SHOWN_OUTPUTS:
        lines.append(f"  ({m - _SHOWN_OUTPUTS} more outputs; see q_squared and left_out)")
    return "\n".join(lines)


def _noise(average: Average) -> str:
    sample, level = average.sample, average.sample.treatment.noise
    if not sample.is_noisy:
        return "no noise"
    if level is not None and (deviations := level(sample.Z).sqrt()).diff().any():
        return "noise sd = {:.3g} to {:.3g} (from replicates)".format(*deviations.aminmax())
    source = "fitted" if sample.variances is None else "given"
    source = source if level is None else "fitted where none is given"
    return f"noise sd = {sample.unit * math.sqrt(average.noise):.3g} ({source})"


def _is_assumed(average: Average) -> bool:
    return bool(average.sample.sources) and not average.optima


def _sources(fitted: Fitted, output: int) -> Iterator[str]:
    """Say how much each helps, by fitting without it. Of many, only the leading ones are tried."""
    average, labels = fitted.averages[output], fitted.sources.labels if fitted.sources else []
    sample, used = average.sample, {each.place: each for each in average.sample.sources}
    squares = average.weights.new_tensor(average.shares) @ average.loadings[:, 2]
    sizes = {s: u * used[s].gp.sample.deviation ** 2 for s, u in zip(used, squares, strict=True)}
    tried = sorted(used, key=lambda s: -sizes[s])[: max(_REFITS // len(fitted.averages), 1)]
    for place, label in enumerate(labels):
        line = f"source {label!r}, {len(fitted.others[place].X)} points"
        if (source := used.get(place)) is None:
            yield f"{line}: not used, since it or the target shows no shape"
            continue
        line += f", its own Q² = {source.gp.q_squared:.3f}"
        if place in tried and not _is_assumed(average):
            without = calibrated(fit_sample(sample.without(source), probed=average.optima))
            gain = raw_spread(without) / raw_spread(average)
            helps = f"without it, predictions would be {gain:,.1f} times as uncertain"
            line += f": {helps if gain > _HELPFUL else 'adds little or nothing'}"
        yield line


def _kernels(average: Average) -> str:
    if _is_assumed(average):
        return "it takes two settings to learn how the sources relate, so that is assumed"
    if not average.sample.is_informative:
        return "all values are equal, so the variance is assumed"
    weights: dict[str, float] = defaultdict(float)
    for weight, member in average.leaders():
        weights[member.family.label] += weight
    leaders = sorted(weights.items(), key=lambda pair: -pair[1])
    return "; ".join(f"{weight:.0%} {name}" for name, weight in leaders if weight >= _SHOWN_WEIGHT)


def _cautions(fitted: Fitted, output: int) -> Iterator[str]:
    X, Y = fitted.table
    if any(map(math.isfinite, limits := fitted.scales[output].limits)):
        yield "kept between {:g} and {:g}".format(*limits)
    pairs = [(rows, doubt) for rows, own in fitted.by_source(output) for doubt in own.doubts]
    for rows, doubt in pairs[:_SHOWN_OUTPUTS]:
        row = int((rows & doubt.matches(fitted.coordinates.encode(X), Y[:, output])).int().argmax())
        verdict = "a failed run" if doubt.is_code else "a mistake"
        verdict += " or a narrow peak; run it again" if doubt.height else ""
        yield f"distrusted: {doubt.value:g} in row {row} (counting from 0), taken for {verdict}"
    if (more := len(pairs) - _SHOWN_OUTPUTS) > 0:
        yield f"({more} more distrusted values; see left_out)"
