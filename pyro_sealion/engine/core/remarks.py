"""What binding has to tell the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from pyro_sealion.engine.core.values import Values


@dataclass(frozen=True)
class Remarks:
    """A fit keeps the `notes`, and raises the `cautions` as warnings."""

    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    watched: list[tuple[str, torch.nn.Module]] = field(default_factory=list)  # a warning, if its table is negative

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.cautions), self.watched)

    @torch.no_grad()
    def out_of_range(self, draws: Sequence[Values], axes: int) -> list[str]:
        """Warn if a rate is out of range in most draws: for a typical animal, or one 2 SDs out on a latent axis."""
        steps = 2 * torch.eye(axes, dtype=torch.float64)
        latents = torch.cat([steps.new_zeros(1, axes), steps, -steps]).split(1)
        warnings = (
            warning
            for warning, table in self.watched
            for latent in latents
            if torch.stack([table(values.at(latent)) for values in draws]).median(0).values.min() < 0
        )
        return list(dict.fromkeys(warnings))
