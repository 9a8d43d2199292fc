"""What a surrogate prints."""

import math
from collections.abc import Iterator

from .._tables.cells import some
from ._average import Average
from ._stored import Fitted

_SHOWN_OUTPUTS, _SHOWN_WEIGHT = 8, 0.05


def summary(fitted: Fitted, added: int) -> str:
    (n, d), m = fitted.data.X.shape, len(fitted.averages)
    title = f"Surrogate of {n} points in {d} {'inputs' if d > 1 else 'input'}"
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
        lines += (f"    {line}" for line in (_kernels(average), *_cautions(fitted, j)))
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


def _kernels(average: Average) -> str:
    if not average.sample.is_informative:
        return "all values are equal, so the variance is assumed"
    leaders = (pair for pair in average.leaders() if pair[0] >= _SHOWN_WEIGHT)
    return "; ".join(f"{weight:.0%} {member.family.label}" for weight, member in leaders)


def _cautions(fitted: Fitted, output: int) -> Iterator[str]:
    average, (X, Y) = fitted.averages[output], fitted.table
    if any(map(math.isfinite, limits := fitted.scales[output].limits)):
        yield "kept between {:g} and {:g}".format(*limits)
    if not average.doubts:
        return
    Z, y = fitted.coordinates.encode(X), Y[:, output]
    for doubt in average.doubts[:_SHOWN_OUTPUTS]:
        row = int(doubt.matches(Z, y).int().argmax())
        verdict = "a failed run" if doubt.is_code else "a mistake"
        verdict += " or a narrow peak; run it again" if doubt.height else ""
        yield f"distrusted: {doubt.value:g} in row {row} (counting from 0), taken for {verdict}"
    if (more := len(average.doubts) - _SHOWN_OUTPUTS) > 0:
        yield f"({more} more distrusted values; see left_out)"
