"""What binding has to tell the user."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import torch

from pyro_sealion._support.diagnostics import Diagnostic
from pyro_sealion.engine.core.values import Values


@dataclass(frozen=True)
class Remarks:
    """A fit keeps the `notes`, and raises the `cautions` as warnings."""

    notes: list[Diagnostic] = field(default_factory=list)
    cautions: list[Diagnostic] = field(default_factory=list)
    watched: list[tuple[Diagnostic, torch.nn.Module]] = field(default_factory=list)  # raised if its table is negative

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.cautions), self.watched)

    def add(self, found: Iterable[Diagnostic]) -> None:
        """Put each among the notes or the cautions, by its severity."""
        for diagnostic in found:
            kept = self.cautions if diagnostic.severity == "warning" else self.notes
            kept.append(diagnostic)

    @torch.no_grad()
    def out_of_range(self, draws: Sequence[Values], axes: int) -> list[Diagnostic]:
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
