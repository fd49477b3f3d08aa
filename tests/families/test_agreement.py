"""Results printed by MARK and others, or recomputed apart, through the public interface. See docs/agreement.md."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyro_sealion as sl
from pyro_sealion.models import cjs, closed, dead_recovery, known_fate, popan, pradel, robust_design

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sealion.FitWarning", "ignore::UserWarning")
slow, BY_TIME = pytest.mark.slow, "~ C(occasion)"
ENDS_KNOWN = {"formula": BY_TIME, "fixed": {"occasion in (1, 6)": 1}}
TRAITS, ADULTS, MALES = "weight + sex + stage", "mallards: stage == 'adult'", "voles: sex == 'M'"


def read(real_data, name):
    name, _, query = name.partition(": ")
    frame = pd.read_csv(real_data / "families" / (name if "/" in name else f"{name}/histories.csv"))
    frame = frame.rename(columns={"age": "stage"})
    frame = frame.query(query) if query else frame
    if name == "black_duck":
        return sl.Study.from_histories(
            frame, covariates=pd.DataFrame({"year": range(1, 9), "cold": [4, 6, 7, 7, 7, 6, 5, 5]})
        )
    return sl.Study.from_histories(frame)


def case(data, model, deviance, *marks, **rates):
    """`N` is what `sl.abundance` gives, and any other name starts some rows of the summary, or is a rate to predict."""
    return pytest.param(
        data, model, deviance, rates, marks=marks, id=f"{data.split(':')[0]}-{model.made_by}-{deviance}"
    )


def numbers(text):
    return [float(each) for each in text.split()]


def dolphins(emigration, likelihood="full"):
    return robust_design(detection=BY_TIME, emigration=emigration, likelihood=likelihood)


def voles(emigration):
    return robust_design("~ C(year)", "~ C(session)", emigration, "huggins")


CASES = [
    case(
        "dipper",
        popan("~ sex * C(occasion)", "~ sex", "~ sex * C(occasion)"),
        719.85234,
        survival=".640466 .451685 .462577 .634232 .643294 .531847 .609288 .457852 .496024 .612256 .573560 .627850",
        detection=".894124 .928870",
        superpopulation="162.19677 145.97255",
        N="11.1608 12.8844 38.7223 28.7437 46.0473 39.2835 45.4951 42.1612 "
        "48.3367 48.4004 55.3041 51.4953 52.4317 49.4055",
    ),
    case("dipper", popan("~ sex * C(occasion)", "~ sex * C(occasion)", "~ sex * C(occasion)"), 716.00548, slow),
    case(
        "dipper",
        popan(entry="~ 1"),
        705.56563,
        survival=".559284",
        detection=".908168",
        superpopulation="309.1735",
        N="24.333 61.083 81.636 93.131 99.560 103.156 105.167",
    ),
    case(
        "capsid",
        popan(),
        4880.82145,
        survival=".783688",
        detection=".257726",
        superpopulation="2035.248",
        N="209.48 562.13 630.03 777.41 788.80 827.70 872.08 725.52 600.50 497.35 465.68 451.08 427.37",
    ),
    case(
        MALES,
        pradel(BY_TIME, ENDS_KNOWN, seniority=BY_TIME),
        974.23383,
        survival=".864449 .582818 .714638 .586908 .844444",
        seniority=".611111 .705200 .668242 .652067 .596507",
    ),
    case(
        MALES, pradel(recruitment="~ 1"), 1014.65408, slow, survival=".717892", detection=".895463", seniority=".664838"
    ),
    case(
        "dipper",
        pradel(),
        1837.61232,
        survival=".539439",
        growth="1.122282",
        seniority=".480663",
        recruitment=".582843",
    ),
    case("rabbits", closed(), 375.59414, N="96.258770", detection=".081955"),
    case(
        "rabbits",
        closed(recapture="~ 1"),
        375.53219,
        slow,
        N=str(76 + np.exp(2.884345)),
        recapture=str(expit(-2.429084)),
    ),
    case(
        "rabbits",
        closed(mixture=2),
        361.6155,
        N="135.47714",
        detection=".036024 .179515",
        mixture_share=".845239 .154761",
    ),
    case("rabbits", closed("~ occasion", "~ occasion"), 354.0074, slow, N=str(76 + np.exp(0.884765))),
    case("rabbits", closed(BY_TIME), 316.03297, slow, N="95.07808"),
    case("tigers", closed(BY_TIME), 136.0698, slow, N="28.051"),
    case("tigers", closed(recapture="~ 1"), 150.4496, N="26.939", detection=".2539", recapture=".1916"),
    *(
        case(
            "deer_mice", closed(f"~ {terms}", likelihood="huggins"), deviance, *[slow] * (size != 47.1448), N=str(size)
        )
        for terms, deviance, size in [
            ("1", 314.54442, 38.4713),
            ("C(occasion)", 304.84094, 38.4026),
            ("caught_before", 300.86832, 42.2557),
            (TRAITS, 289.74765, 39.8507),
            (f"C(occasion) + {TRAITS}", 279.09729, 39.6634),
            ("C(occasion) + caught_before", 296.35620, 46.4813),
            (f"caught_before + {TRAITS}", 279.08858, 47.1448),
            (f"C(occasion) + caught_before + {TRAITS}", 274.66076, 47.1349),
        ]
    ),
    case(
        "robust_simulated",
        robust_design(recapture="~ 1"),
        -1022.0509,
        survival=".801521",
        emigration=".475735 .017418",
        detection=".378224",
        recapture=".387805",
    ),
    case(
        "mark_robust",
        robust_design(emigration="random"),
        -17878.40969,
        slow,
        survival=".831250",
        emigration=".133602",
        N="1057.379 810.067 685.971 507.288 343.842",
    ),
    case(
        "mark_robust",
        robust_design(),
        -17878.44049,
        slow,
        survival=".830841",
        emigration=".133561 .124682",
        detection=".606424",
    ),
    case(
        "dolphins",
        dolphins("~ C(year)"),
        727.39003,
        survival=".954545",
        emigration=".663358 .326023 .327205 .504808",
        N="112.465 107.416 192.565 193.509 159.604",
    ),
    case("dolphins", dolphins("random"), 754.54606, slow, survival=".973791", emigration=".441693"),
    case("dolphins", dolphins("markovian"), 753.04309, slow, survival=".951701", emigration=".442690 .340421"),
    case("dolphins", dolphins("none"), 932.12124, slow, survival=".862724"),
    case("dolphins", dolphins("~ C(year)", "huggins"), 5498.44577, slow),
    case("dolphins", dolphins("random", "huggins"), 5525.41094, slow),
    case("dolphins", dolphins("markovian", "huggins"), 5523.93277, slow),
    case("dolphins", dolphins("none", "huggins"), 5700.82833, slow),
    case("voles/robust.csv", voles("none"), 2839.06043, slow),
    case("voles/robust.csv", voles("random"), 2816.09944, slow, emigration=".100809"),
    case("voles/robust.csv", voles("markovian"), 2814.42918, emigration=".101562 .346128"),
    case(
        "bears",
        robust_design(
            {
                "classes": {
                    str(age): f"first_age + time_since_marking < {end}" for age, end in [(0, 2), (2, 4), (4, 99)]
                }
            },
            emigration="random",
            mixture=2,
        ),
        989.84757,
        slow,
        survival=".843920 .954420 .961992",
        emigration=".063830",
    ),
    case("known_fate_27", known_fate(BY_TIME), 46.113285, slow),
    case("known_fate_27", known_fate("~ bins(occasion, [1, 6, 18])"), 63.088772, survival=".946429 .982558 .976191"),
    case("black_duck", known_fate(), 134.14395, slow, survival=".936620"),
    case(
        "black_duck", known_fate(BY_TIME), 123.695, slow, survival=".979167 .957447 .951220 .871795 .875 .892857 .96 1"
    ),
    case("black_duck", known_fate("~ cold"), 128.55189, slow, survival_coef="6.449301 -.608464"),
    case("black_duck", known_fate("~ adult + weight"), 132.19318, survival_coef="-1.708386 -.472251 3.959699"),
    case(ADULTS, dead_recovery(), 8658.23857, slow, survival=".634458", recovery=".191055"),
    case(ADULTS, dead_recovery(form="brownie"), 8658.23857, slow, survival=".634458", recovery=".069839"),
    case(ADULTS, dead_recovery(recovery=BY_TIME, form="brownie"), 8635.16089, slow, survival=".638435"),
    case(
        ADULTS,
        dead_recovery(BY_TIME),
        8633.36308,
        recovery=".184310",
        survival=".734429 .559095 .684769 .654236 .665435 .609643 .595861 .533605 .631634",
    ),
    case(
        ADULTS,
        dead_recovery(BY_TIME, BY_TIME, "brownie"),
        8623.74037,
        recovery=".043290 .090704 .059418 .071405 .054201 .066208 .077175 .089215 .067308",
    ),
    case(
        "arkansas_geese",
        cjs(recovery="~ 1", fidelity="~ 1"),
        25763.519,
        slow,
        survival=".740050",
        detection=".001991",
        recovery=".201654",
        fidelity="1",
    ),
    case(
        "ld1",
        cjs(recovery="~ 1", fidelity="~ 1"),
        103035.6148,
        survival=".660685",
        detection=".477077",
        recovery=".546410",
        fidelity=".903700",
    ),
    case(
        "ld1",
        cjs("~ C(group)", "~ C(group)", recovery="~ C(group)", fidelity="~ C(group)"),
        99590.61335,
        slow,
        fidelity=".882621 .884319",
    ),
]


@pytest.mark.parametrize(("data", "model", "deviance", "wanted"), CASES)
def test_a_fit_agrees(real_data, data, model, deviance, wanted):
    study = read(real_data, data)
    if data == "bears":
        classes = (study.animals["age_at_first"] // 2 * 2).clip(upper=4)
        study = study.replace(animals=study.animals.assign(first_age=classes))
    fit = sl.fit(model, study, "mle", progress=False)
    worst = {"rates": 0.0, "numbers": 0.0}
    for name, text in wanted.items():
        ours = (
            sl.abundance(fit)["estimate"]
            if name == "N"
            else fit.estimates[name]
            if name in fit.estimates
            else fit.predict(name)["estimate"]
        )
        counted = name in ("N", "superpopulation")
        assert np.ravel(ours) == pytest.approx(numbers(text), **{"rel" if counted else "abs": 1e-3}), name
        gap = np.abs(np.ravel(ours) - numbers(text)) / (numbers(text) if counted else 1)
        worst["numbers" if counted else "rates"] = max(worst["numbers" if counted else "rates"], gap.max())
    print(f"\n{data} {model.name}: {fit.deviance:.5f} against {deviance}; {worst}")
    assert fit.deviance == pytest.approx(deviance, abs=0.01)


def test_standard_errors_agree(real_data):
    fit = sl.fit(
        popan("~ sex * C(occasion)", "~ sex", "~ sex * C(occasion)"), read(real_data, "dipper"), "mle", progress=False
    )
    assert fit.summary().loc["superpopulation[female]", "sd"] == pytest.approx(5.3029, abs=2e-3)
    assert fit.estimates["entry"][1:7] == pytest.approx(
        numbers(".194666 .176064 .149169 .120115 .149260 .141917"), abs=1e-3
    )
    females = sl.abundance(fit).xs("female", level="sex")
    assert females["sd"].tolist() == pytest.approx(
        numbers("3.4595 6.0420 6.3887 6.2497 6.3122 6.7038 6.9081"), abs=2e-3
    )
    assert (females["lower"] >= females["seen"]).all()
    fit = sl.fit(
        closed(f"~ caught_before + {TRAITS}", likelihood="huggins"), read(real_data, "deer_mice"), "mle", progress=False
    )
    assert sl.abundance(fit)["sd"].item() == pytest.approx(7.176, abs=0.01)
