"""Any torch distribution, known by its samples."""

from functools import cached_property
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.distributions import Distribution

from ..._storage.measures import rename_tensors_of_prior
from ..._utils.inputs import as_tensor
from ..._utils.random import seeded
from .._base import Measure
from .._copies import mark_device
from .copying import map_tensors
from .evidence import attempt, is_stock, mid_levels
from .scipy_adapter import ScipyPoints

# Eight calls of 128 independent draws do not give distribution functions this far apart.
_CALLS, _CALL_SIZE, _DISAGREEMENT = 8, 128, 0.3


class SampledDistribution(Measure):
    """Any distribution. Its tensors are buffers, so they follow `to` and `state_dict`."""

    template: Any

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        self._adopt(distribution)
        if isinstance(distribution, ScipyPoints):
            mark_device(self, distribution.device)
        self.dim = (distribution.batch_shape + distribution.event_shape).numel()

    def _adopt(self, distribution: Any) -> None:
        def keep(name: str, tensor: Tensor) -> Tensor:
            if name not in self._buffers:
                self.register_buffer(name, tensor.clone())
            return tensor.detach()

        # Not through `setattr`, which would make a prior a submodule and store its tensors twice.
        vars(self)["template"] = map_tensors(distribution, keep)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        rename_tensors_of_prior(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def _distribution(self) -> Any:
        twin = map_tensors(self.template, lambda name, _: self.get_buffer(name).double())
        if isinstance(twin, ScipyPoints):
            twin.device = self.device
        return twin

    def _sample(self, n: int, seed: int) -> Tensor:
        try:
            points = self._draw(max(n, 1), seed, singly=self._shares_randomness)
            points = points.reshape(max(n, 1), self.dim)
        except Exception as error:
            name = type(self.template).__name__
            raise UnsupportedError(
                f"{name} cannot be sampled ({error!r}). Pass a DiscreteMeasure of its points."
            ) from error
        return as_tensor(points[:n], f"A sample of {type(self.template).__name__}").double()

    @torch.no_grad()
    def _draw(self, n: int, seed: int, singly: bool) -> Tensor:
        def draw(distribution: Any) -> Tensor:
            with seeded(seed, self.device):
                if singly:
                    return torch.stack([distribution.sample(torch.Size()) for _ in range(n)])
                return distribution.sample(torch.Size([n]))

        try:
            return draw(self._distribution())
        except NotImplementedError:
            levels = mid_levels(2**20, torch.empty(0, device=self.device))
            with seeded(seed, self.device):
                return self._distribution().icdf(levels[torch.randint(len(levels), (n, self.dim))])
        except RuntimeError:  # It may hold float32 tensors where they cannot be promoted.
            return draw(map_tensors(self.template, lambda name, _: self.get_buffer(name)))

    @cached_property
    def _shares_randomness(self) -> bool:
        """Whether the draws of one call depend on each other, as those of HorseshoePrior do."""
        if self.dim > 1 or (is_stock(self.template) and not hasattr(self.template, "base_dist")):
            return False
        calls = torch.stack([self._draw(_CALL_SIZE, i, False).flatten() for i in range(_CALLS)])
        shares = (calls[:, :, None] <= calls.flatten()).double().mean(1)
        return bool((shares.amax(0) - shares.amin(0)).max() > _DISAGREEMENT)

    def _unfollowed(self) -> list[Tensor]:
        # A draw also shows parameters that are not among its buffers, as in a normalising flow.
        twin = map_tensors(self.template, lambda _, tensor: tensor)  # Sampling fills caches.
        with seeded(0, self.device):
            probes = [attempt(twin.rsample), attempt(lambda: twin.log_prob(twin.sample()))]
        return [*self.buffers(), *(probe for probe in probes if probe is not None)]

    def _box(self) -> Tensor:
        on_simplex = (
            attempt(lambda: self.template.support) is torch.distributions.constraints.simplex
        )
        return super()._box().clamp(0, 1) if on_simplex else super()._box()


def has_scalar_distribution(measure: Measure) -> bool:
    within = measure._measures_within()
    return any(isinstance(part, SampledDistribution) and part.dim == 1 for part in within)
