from .fitting import fit as fit, refit as refit
from .results.comparison import compare as compare
from .results.diagnostics import FitWarning as FitWarning
from .results.fit import Fit as Fit, load as load
