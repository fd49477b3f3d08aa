from .animals import history as history, sightings as sightings
from .colony import census as census, pup_mass as pup_mass, share_breeding as share_breeding, tag_loss as tag_loss
from .diagram import life_cycle as life_cycle
from .rates import rate as rate
from .sampling import compare as compare, elbo as elbo, traces as traces
