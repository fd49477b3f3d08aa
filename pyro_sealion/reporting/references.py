"""The works on methods that a report can cite, by the form in which it cites them. A model brings its own."""

REFERENCES = {
    "Bingham et al. 2019": (
        "Bingham E, Chen JP, Jankowiak M, Obermeyer F, Pradhan N, Karaletsos T, Singh R, Szerlip P, "
        "Horsfall P, Goodman ND (2019). Pyro: deep universal probabilistic programming. Journal of "
        "Machine Learning Research 20(28):1–6."
    ),
    "Gelman et al. 1996": (
        "Gelman A, Meng X-L, Stern H (1996). Posterior predictive assessment of model fitness via "
        "realized discrepancies. Statistica Sinica 6:733–807."
    ),
    "Hoffman & Gelman 2014": (
        "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths in "
        "Hamiltonian Monte Carlo. Journal of Machine Learning Research 15:1593–1623."
    ),
    "Hoffman et al. 2013": (
        "Hoffman MD, Blei DM, Wang C, Paisley J (2013). Stochastic variational inference. Journal of "
        "Machine Learning Research 14:1303–1347."
    ),
    "Huggins 1989": ("Huggins RM (1989). On the statistical analysis of capture experiments. Biometrika 76:133–140."),
    "Pledger 2000": (
        "Pledger S (2000). Unified maximum likelihood estimates for closed capture-recapture models using"
        " mixtures. Biometrics 56:434–442."
    ),
    "Schaub & Kéry 2022": (
        "Schaub M, Kéry M (2022). Integrated population models: theory and ecological applications with R"
        " and JAGS. Academic Press."
    ),
    "Vehtari et al. 2021": (
        "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, "
        "and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis "
        "16:667–718."
    ),
}
