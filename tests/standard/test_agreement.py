"""Other programs' results on real data, through the public interface. docs/agreement.md gives the sources."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyro_sealion as sl
from pyro_sealion.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
MODELS = runpy.run_path(str(EXAMPLES / "reference_models.py"))


def rows(name, labels, values):
    labels = labels.split("; ") if isinstance(labels, str) else labels
    return {f"{name}[{label}]": float(value) for label, value in zip(labels, values.split(), strict=True)}


def steller(survival, breeding):
    first = "; ".join(f"prebreeder->breeder age={age}" for age in (3, 4, 5))
    return rows("survival", "pup; 1; 2; 3; 4; 5; breeder; nonbreeder", survival) | rows(
        "transition", f"{first}; breeder->breeder; nonbreeder->breeder", breeding
    )


def steller_by_effort(detection, found, shift):
    return (
        rows("detection", [f"{stage}, less_effort=0" for stage in range(1, 8)], detection)
        | rows("classification", [f"breeder->with_pup days={days}" for days in (1, 2, 3)], found)
        | {"detection_coef[less_effort]": shift}
    )


# name: (function, arguments, -2 ln L, parameters, estimates)
REFERENCES = {
    "dipper": ("dipper", (), 666.83766, 2, {"survival": 0.560243, "detection": 0.902584}),
    "dipper, survival by year": (
        *("dipper", ("~ C(year)", "~ 1"), 659.73009, 7),
        rows("survival", range(1981, 1987), ".625835 .454191 .478377 .624404 .607944 .583298")
        | {"detection": 0.902066},
    ),
    "dipper, detection by year": (
        *("dipper", ("~ 1", "~ C(year)"), 664.48017, 7),
        rows("detection", range(1982, 1988), ".785081 .890519 .875097 .908317 .940555 .963932") | {"survival": 0.55309},
    ),
    "dipper, both by year": (
        *("dipper", ("~ C(year)", "~ C(year)"), 656.95021, 11),
        rows("survival", range(1981, 1986), ".718182 .434671 .478170 .626118 .598533")
        | rows("detection", range(1982, 1987), ".696203 .923077 .913043 .900789 .932414"),
    ),
    "shearwater": (
        *("shearwater", (), 7064.66912, 9),
        {"first[N]": 0.704218}
        | rows("survival", "N; B", ".814037 .837490")
        | rows("transition", "N->B; B->N", ".219402 .226472")
        | rows("detection", "N; B", ".564644 .597719")
        | rows("classification", "N->1; B->2", ".187797 .737576"),
    ),
    "geese": (
        *("geese", (), 73693.26736, 12),
        rows("survival", "1; 2; 3", ".653909 .684886 .671103")
        | rows("detection", "1; 2; 3", ".471483 .408053 .338011")
        | rows(
            "transition",
            [f"{site}->{to}" for site in "123" for to in "123"],
            ".734983 .258429 .006588 .107321 .867408 .025271 .045462 .257604 .696934",
        ),
    ),
    "california": (
        *("california", (), 82646.40993, 40),
        rows("survival", "0; 1; 2; 3-4; 5-14; 15+", ".652728 .872294 .920436 .947120 .911484 .755061")
        | rows(
            "detection",
            [year for year in range(1990, 2025) if year != 2020],
            """.277549 .168050 .157377 .242678 .435888 .432150 .456135 .660330 .650266 .641486
            .720705 .683758 .723013 .673365 .538413 .701163 .732439 .752965 .732719 .669752
            .580504 .736793 .670332 .762158 .738431 .709258 .708576 .751621 .694222 .719639
            .705544 .588999 .672017 .480907""",
        ),
    ),
    "marked_tagloss": (
        *("marked_tagloss", (), 3643.69828, 5),
        {"survival": 0.913950, "detection": 0.386178, "tag_dependence": np.exp(3.031801)}
        | {"tag_loss[1]": expit(-2.055206), "tag_loss[2]": expit(-0.959031)},
    ),
    "steller A": (
        *("steller_a", (), 12194.44427, 21),
        steller(
            ".713881 .757059 .872041 .907499 .951524 .956511 .932784 .839993", ".061542 .516291 .279973 .956722 .139351"
        )
        | rows(
            "detection", "1; 2; 3; 4; 5; breeder; nonbreeder", ".532991 .499321 .530317 .674095 .439370 .909836 .382515"
        )
        | {"classification[breeder->with_pup]": 0.595655},
    ),
    "steller B": (
        *("steller_b", (), 11601.61479, 24),
        steller(
            ".711861 .764483 .875482 .912123 .953179 .965167 .939691 .843784", ".076791 .534990 .527517 .976156 .077701"
        )
        | steller_by_effort(
            ".568279 .517377 .570500 .697040 .498597 .891223 .226750", ".269525 .551629 .863281", -0.936705
        ),
    ),
    "steller C": (
        *("steller_b", (1,), 12831.31659, 24),
        steller(".711921 .764403 .875554 .918298 1 .959361 .937705 .828051", ".124962 .719921 .122184 .981173 .071034")
        | steller_by_effort(
            ".567731 .517087 .569767 .681738 .138230 .876628 .136336", ".413287 .494871 .710797", -0.922412
        ),
    ),
    "elephant_seal_states": (
        *("elephant_seal_states", (), 43165.01406, 14),
        rows("survival", "0; 1; 2; 3; 4+; adult", ".598407 .764718 .780631 .791094 .711391 .761154")
        | rows(
            "transition",
            "P->B age=2; P->B age=3; P->B age=4..29; B->B; N->B",
            ".307783 .675166 .564175 .818127 .727073",
        )
        | rows("detection", "P; B; N", ".776434 .909031 .873103"),
    ),
    "elephant_seal_tags": (
        *("elephant_seal_tags", (), 85183.39011, 14),
        {"s0": 0.594570, "sN": 0.778318, "sB": 0.783967, "f3": 0.310600, "f4": 0.704562, "bb": 0.808083, "nb": 0.644035}
        | {"qN": 0.777519, "qB": 0.765349, "pBu": 0.859811, "pBe": 0.870270}
        | rows("tag_loss", "ti; to; ti_new", ".042409 .092343 .203321"),
    ),
}
STANDARD_ERRORS = {
    "dipper": {"survival": 0.0251, "detection": 0.0286},
    "shearwater": dict(
        zip(
            REFERENCES["shearwater"][-1],
            [0.0281, 0.0164, 0.0191, 0.0253, 0.0489, 0.0284, 0.0324, 0.0138, 0.0552],
            strict=True,
        )
    ),
    "california": rows("survival", "0; 1; 2; 3-4; 5-14; 15+", ".0062 .0068 .0061 .0035 .0020 .0075"),
}
FLAGGED = {
    "dipper, both by year": {"confounded": ["survival[1986]", "detection[1987]"]},
    "steller C": {"boundary": ["survival[4]"]},
}


@pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning")
@pytest.mark.parametrize("name", REFERENCES)
def test_maximum_likelihood(real_data, name):
    function, arguments, deviance, parameters, expected = REFERENCES[name]
    fit = sl.fit(*MODELS[function](real_data, *arguments), method="mle", progress=False)
    estimate, sd = (fit.summary()[column] for column in ("estimate", "sd"))
    worst = (estimate[list(expected)] - pd.Series(expected)).abs().max()
    print(f"\n{name}: -2 ln L {fit.deviance:.5f}, largest difference in an estimate {worst:.6f}")

    assert fit.deviance == pytest.approx(deviance, abs=0.01)
    assert fit.aic == pytest.approx(deviance + 2 * parameters, abs=0.01)
    assert estimate[list(expected)].to_dict() == pytest.approx(expected, abs=0.001)
    errors = STANDARD_ERRORS.get(name, {})
    assert sd[list(errors)].to_dict() == pytest.approx(errors, abs=0.0001)
    assert {key: found for key in ("confounded", "boundary") if (found := fit.diagnostics[key])} == FLAGGED.get(
        name, {}
    )
    if name == "dipper, both by year":
        assert estimate["survival[1986]"] * estimate["detection[1987]"] == pytest.approx(0.530612, abs=0.001)


def test_elephant_seals_at_the_authors_yearly_rates(real_data):
    means = pd.read_csv(real_data / "elephant_seal_tags" / "posterior_hmm_01.csv")
    yearly, constant = means.dropna(), means[means["year"].isna()]
    params = {name: each.astype({"year": int}).set_index("year")["mean"] for name, each in yearly.groupby("parameter")}
    params["tag_loss"] = constant.set_index("parameter")["mean"]
    deviance = -2 * sl.log_likelihood(*MODELS["elephant_seal_tags"](real_data, "~ C(year)"), params)["histories"]
    print(f"\nelephant_seal_tags by year: -2 ln L {deviance:.5f}")
    assert deviance == pytest.approx(81043.3858, abs=0.01)


@pytest.mark.parametrize(
    ("config", "file", "name"),
    [("steller", "ch_fem_EAST.csv", "steller A"), ("california", "res_dat_f.csv", "california")],
)
def test_the_configs_run_beside_the_public_files(real_data, tmp_path, config, file, name):
    shutil.copy(real_data / config / file, tmp_path)
    assert main(["fit", str(shutil.copy(EXAMPLES / f"{config}.toml", tmp_path)), "--out", str(tmp_path / "run")]) == 0
    assert sl.load(tmp_path / "run" / "fit.nc").deviance == pytest.approx(REFERENCES[name][2], abs=0.01)
