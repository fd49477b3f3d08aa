"""Plain words for the field's usual rates, and for the checks of histories. Models and data bring the rest."""

OVER_TIME = "{rate} is per {period}. Between two occasions it is raised to the power of the {period}s between them."
RATES = {
    "survival": "The probability of living from one year to the next.",
    "breeding": "The probability that a living female breeds.",
    "transition": "The probability that a survivor moves from one state to another.",
    "detection": "The probability that a living animal is seen. It describes the field work, not the animals' health.",
    "classification": "The probability that a sighting of each state is recorded in each way.",
    "first": "The probability of each state at marking.",
    "recovery": "The probability that an animal that dies is found.",
    "recapture": "The probability of catching an animal that has been caught before.",
    "emigration": "The probability that a living animal is away from the study area in the next session.",
    "fidelity": "The probability that a survivor stays where it can be seen.",
    "entry_odds": "The number of animals that enter at an occasion, for each one present at the first.",
    "growth": "The factor by which the population changes in a year. Under 1 is a decline.",
    "seniority": "The probability that an animal was already present a year earlier.",
    "fecundity": "The young of both sexes that a mature female has in a year.",
    "immigration": "The females that arrive in a year for each mature one present.",
    "tag_loss": "The probability that a tag is lost in a year.",
}
CHECKS = {
    "deviance": "The deviance",
    "m_array": "The m-array",
    "discrepancy": "Bias in the sightings of each class of animal",
    "freeman_tukey": "Sightings of each class of animal",
    "sightings_by_year": "Sightings in each year",
    "sightings_by_age": "Sightings at each age",
    "breeding_by_year": "The share breeding in each year",
    "breeding_by_age": "The share breeding at each age",
    "years_seen": "Capture frequencies",
    "next_sighting": "The time to an animal's next sighting",
    "survey_history": "Captures within each session",
    "least_likely": "The least likely record",
}
FUTURES = {
    "resample": "Any resampled years are independent, so runs of bad years are rare.",
    "process": "Any new year effects follow the model's process, whose mean need not be the average of past years.",
}
METHOD_NAMES = {"nuts": "NUTS", "svi": "SVI", "mle": "maximum likelihood", "map": "its posterior mode"}
METHODS = {
    "nuts": "The model was fitted by Markov chain Monte Carlo (NUTS).",
    "svi": "The model was fitted by stochastic variational inference (SVI), a quick approximation.",
    "mle": "The model was fitted by maximum likelihood. Its intervals are approximate, most of all near 0 and 1.",
    "map": "The model was fitted at its posterior mode (MAP). Its intervals are approximate.",
}
