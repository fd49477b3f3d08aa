"""What the histories are conditional on: each animal's first capture, its being caught at all, or nothing."""

from collections.abc import Sequence

from pyro_sealion.engine.core.animal_years import AnimalYears
from pyro_sealion.engine.core.setup import Encoded
from pyro_sealion.engine.observations.base import Observation, encode_observations
from pyro_sealion.engine.process import ProcessSetup
from pyro_sealion.study import Study


class Conditioning:
    """The usual one, on first capture. A kind of data that explains first captures brings its own."""

    conditions_on = ""  # the event in words, if it is not the one that the model states
    explains_first_capture = False  # if so, the first occasion is data, and an animal's own effects bear on its marking
    fixes_occasions = False  # whether its rates mean something only for the fitted study's occasions

    def start(self, blocks: Sequence[Observation], marking: AnimalYears, setup: ProcessSetup) -> Encoded:
        """[context, state] the probability of each state at marking, and of what these blocks record then."""
        return encode_observations(blocks, setup.model.state_space, marking, setup, detects=False)

    def caught(self, marking: AnimalYears, setup: ProcessSetup) -> Encoded | None:
        """[context] the probability by which each history is divided; None if it is 1."""
        return None

    def require_independent(self, study: Study) -> None:
        """Raise if one history's probability depends on the others in this study, so that none can be scored alone."""
