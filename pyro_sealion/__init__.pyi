# The public names. Each loads on first use, so that reading a study or asking for help does not wait for torch.
from . import blocks as blocks, datasets as datasets, hmm as hmm, models as models, plots as plots
from ._support.diagnostics import Diagnostic as Diagnostic
from .analysis.checks.goodness_of_fit import goodness_of_fit as goodness_of_fit
from .analysis.checks.identifiability import correlations as correlations, prior_overlap as prior_overlap
from .analysis.checks.profiles import profile as profile
from .analysis.population.cohorts import cohort_breeding as cohort_breeding, cohort_survival as cohort_survival
from .analysis.population.growth import (
    abundance as abundance,
    elasticities as elasticities,
    growth_contributions as growth_contributions,
    growth_rate as growth_rate,
    stable_structure as stable_structure,
)
from .analysis.population.projection import project as project
from .analysis.predictive import predictive_check as predictive_check
from .analysis.selection.covariate_worth import covariate_worth as covariate_worth
from .analysis.selection.cross_validation import cross_validate as cross_validate
from .analysis.selection.held_out import score as score
from .analysis.selection.hindcast import hindcast as hindcast
from .analysis.selection.ranking import rank as rank
from .analysis.selection.retrospective import retrospective as retrospective
from .analysis.selection.sensitivity import sweep as sweep
from .analysis.selection.stepwise import breakpoints as breakpoints, select as select
from .analysis.state_paths import first_ages as first_ages, state_paths as state_paths
from .analysis.validation.bias import validate as validate
from .analysis.validation.calibration import calibrate as calibrate
from .engine import Model as Model, log_likelihood as log_likelihood, simulate as simulate
from .engine.rates.network import Network as Network
from .inference import Fit as Fit, FitWarning as FitWarning, compare as compare, fit as fit, load as load
from .inference.likelihood import Likelihood as Likelihood
from .reporting import report as report
from .study import (
    Study as Study,
    StudyError as StudyError,
    read_study as read_study,
    write_inp as write_inp,
    write_study as write_study,
)

__version__: str
