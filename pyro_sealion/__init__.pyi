# The public names. Each loads on first use, so that reading a study or asking for help does not wait for torch.
from . import blocks as blocks, hmm as hmm, models as models, plots as plots
from .analysis.calibration import calibrate as calibrate
from .analysis.cohorts import cohort_breeding as cohort_breeding, cohort_survival as cohort_survival
from .analysis.covariates import covariate_worth as covariate_worth
from .analysis.goodness import goodness_of_fit as goodness_of_fit
from .analysis.growth import (
    abundance as abundance,
    elasticities as elasticities,
    growth_contributions as growth_contributions,
    growth_rate as growth_rate,
    stable_structure as stable_structure,
)
from .analysis.identifiability import correlations as correlations, prior_overlap as prior_overlap
from .analysis.paths import first_ages as first_ages, state_paths as state_paths
from .analysis.predictive import predictive_check as predictive_check
from .analysis.profiles import profile as profile
from .analysis.projection import project as project
from .analysis.ranking import rank as rank
from .analysis.retrospectives import retrospective as retrospective
from .analysis.selection import breakpoints as breakpoints, select as select
from .analysis.sweeps import sweep as sweep
from .analysis.validation import validate as validate
from .inference import Fit as Fit, FitWarning as FitWarning, compare as compare, fit as fit, load as load
from .inference.likelihood import Likelihood as Likelihood
from .model import Model as Model, log_likelihood as log_likelihood, simulate as simulate
from .model.network import Network as Network
from .reporting import report as report
from .study import (
    Study as Study,
    StudyError as StudyError,
    datasets as datasets,
    read_study as read_study,
    write_inp as write_inp,
    write_study as write_study,
)

__version__: str
