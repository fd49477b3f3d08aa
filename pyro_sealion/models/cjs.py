"""The Cormack-Jolly-Seber model."""

from collections.abc import Mapping

from pyro_sealion.blocks import Detect, Model, Survive
from pyro_sealion.model.priors import PriorLike
from pyro_sealion.model.specs import RateSpec, as_rate
from pyro_sealion.models.registry import ready_made


@ready_made
def cjs(
    survival: RateSpec = "~ 1", detection: RateSpec = "~ 1", *, priors: Mapping[str, PriorLike] | None = None
) -> Model:
    """Survival and detection of marked animals, given their first capture."""
    return Model(
        name="cjs",
        transition=Survive(as_rate("survival", survival)),
        observation=Detect(as_rate("detection", detection)),
    )
