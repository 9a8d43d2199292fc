"""What a surrogate prints."""

import math

from ._average import Average
from ._stored import Fitted

_SHOWN_OUTPUTS, _SHOWN_WEIGHT = 8, 0.05


def summary(fitted: Fitted, added: int) -> str:
    (n, d), m = fitted.data.X.shape, len(fitted.averages)
    title = f"Surrogate of {n} points in {d} {'inputs' if d > 1 else 'input'}"
    lines = [f"{title}, given {added} more since the fit" if added else title]
    for j, average in enumerate(fitted.averages[:_SHOWN_OUTPUTS]):
        name = fitted.scales[j].label(fitted.names[j])
        lines.append(f"  {name}: leave-one-out Q² = {average.q_squared:.3f}, {_noise(average)}")
        lines.append(f"    {_kernels(average)}")
    if m > _SHOWN_OUTPUTS:
        lines.append(f"  ({m - _SHOWN_OUTPUTS} more outputs; see q_squared)")
    return "\n".join(lines)


def _noise(average: Average) -> str:
    sample = average.sample
    if not sample.is_noisy:
        return "no noise"
    source = "fitted" if sample.variances is None else "given"
    return f"noise sd = {sample.unit * math.sqrt(average.noise):.3g} ({source})"


def _kernels(average: Average) -> str:
    if not average.sample.is_informative:
        return "all values are equal, so the variance is assumed"
    leaders = (pair for pair in average.leaders() if pair[0] >= _SHOWN_WEIGHT)
    return "; ".join(f"{weight:.0%} {member.family.label}" for weight, member in leaders)
