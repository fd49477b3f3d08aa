"""A random model and design, and its data simulated one animal at a time. Nothing here uses the package's engine."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import norm

FIRST_YEAR, OLDEST, BIRTHS, LOSS_ON_CAPTURE = 2000, 8, 0.5, 0.08
# How often each feature is drawn, before `Colony.draw` removes the few combinations that mean nothing.
FEATURES = {
    "intervals": 0.35,
    "idle year": 0.3,
    "skipped year": 0.5,  # the idle year is left out of the tables, and spanned by an interval of 2
    "ages": 0.5,
    "marking effect": 0.3,
    "losses": 0.3,
    "recoveries": 0.35,
    "tag loss": 0.3,
    "states": 0.55,
    "three states": 0.2,
    "unknown states": 0.35,
    "misread states": 0.4,
    "yearly covariate": 0.3,
    "individual covariate": 0.3,
    "year effects": 0.2,
    "individual effects": 0.15,
    "population": 0.5,
    "census": 0.5,
}
NEEDS = {
    "skipped year": ("idle year", "not recoveries"),
    "marking effect": ("ages",),
    "three states": ("states",),
    "unknown states": ("states",),
    "misread states": ("states", "not three states", "not unknown states"),
    "population": ("states", "not intervals"),
    "census": ("population", "not skipped year"),
}


@dataclass
class Colony:
    """The true process. Each rate takes the variables that a formula would read, by the same names."""

    features: set
    rng: np.random.Generator
    effects: dict = field(default_factory=dict)

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng([12, seed])
        features = {name for name, often in FEATURES.items() if rng.random() < often}
        for name, needs in NEEDS.items():
            if not all((need.removeprefix("not ") in features) != need.startswith("not ") for need in needs):
                features.discard(name)
        return cls(features, rng)

    def __contains__(self, feature):
        return feature in self.features

    def __post_init__(self):
        rng, count = self.rng, int(self.rng.integers(6, 9)) + 3 * ("year effects" in self)
        self.years = list(range(FIRST_YEAR, FIRST_YEAR + count))
        self.idle = int(rng.choice(self.years[2:-2])) if "idle year" in self else None
        self.interval = {
            year: float(rng.choice([0.5, 1, 1.5, 2])) if "intervals" in self else 1.0 for year in self.years
        }
        if "skipped year" in self:
            self.interval |= {self.idle - 1: 1.0, self.idle: 1.0}
        self.states = list("ABC"[: 1 + ("states" in self) + ("three states" in self)])

        def size(feature, low, high):
            return rng.uniform(low, high) * (feature in self)

        self.lives = dict(zip(self.states, logit(rng.uniform(0.68, 0.87, 3)), strict=False))
        self.seen = dict(zip(self.states, logit(rng.uniform(0.5, 0.8, 3)), strict=False))
        self.young, self.handled = -size("ages", 0.5, 1.2), -size("marking effect", 0.3, 0.8)
        self.per_food, self.per_mass = size("yearly covariate", -0.5, 0.5), size("individual covariate", -0.6, 0.6)
        self.year_sd, self.id_sd = size("year effects", 0.45, 0.7), size("individual effects", 0.7, 1.2)
        self.food = dict(zip(self.years, rng.normal(size=count).round(2), strict=True))
        self.effects = dict(zip(self.years, self.year_sd * rng.normal(size=count), strict=True))
        self.recovery, self.tag_loss = size("recoveries", 0.15, 0.45), size("tag loss", 0.06, 0.18)
        self.first = dict(zip(self.states, rng.dirichlet([20] * len(self.states)), strict=True))
        self.moves, self.codes = {}, {}
        for state in self.states:
            leaving = {to: rng.uniform(0.12, 0.3) for to in self.states if to != state}
            self.moves[state] = leaving | {state: 1 - sum(leaving.values())}
            wrong = {"unknown": rng.uniform(0.15, 0.35)} if "unknown states" in self else {}
            if "misread states" in self:
                wrong = {"AB"[state == "A"]: rng.uniform(0.08, 0.15)}
            self.codes[state] = {state: 1 - sum(wrong.values())} | wrong

    def survival(self, state="A", age=1, time_since_marking=1, year=None, food=None, **_):
        food = self.food.get(year, 0) if food is None else food
        link = self.lives[state] + self.young * (age < 1) + self.handled * (time_since_marking < 1)
        return expit(link + self.per_food * food + self.effects.get(year, 0))

    def detection(self, state="A", mass=0, own=0, **_):
        return expit(self.seen[state] + self.per_mass * mass + own)

    def _pick(self, probabilities):
        left = self.rng.random()
        for option, probability in probabilities.items():
            if (left := left - probability) < 0:
                return option
        return option

    def tables(self):
        """The tables of a study."""
        rng, animals, sightings = self.rng, [], []
        each_year = 300 if self.features & {"misread states", "three states"} else 150
        for marked in (year for year in self.years[:-1] if year != self.idle):
            for _ in range(each_year):
                adult = "ages" not in self or rng.random() < 0.5
                mass = round(rng.normal() * 2) / 2 if "individual covariate" in self else 0.0
                animal = {"id": f"a{len(animals)}", "marked": marked, "cohort": marked - 3 * adult, "mass": mass}
                animals.append(animal | {"removed": self._live(animal, sightings)})
        sightings = pd.DataFrame(sightings, columns=["id", "year", "status", "tags"])
        effort = pd.DataFrame({"year": self.years, "interval": self.interval.values()})
        effort["effort"] = (effort["year"] != self.idle).astype(float)
        if "skipped year" in self:
            effort.loc[effort["year"] == self.idle - 1, "interval"] = 2.0
            effort = effort[effort["year"] != self.idle]
        tables = {
            "animals": pd.DataFrame(animals).drop(columns=["cohort"] * ("ages" not in self)),
            "sightings": sightings.drop(columns=["tags"] * ("tag loss" not in self)),
            "effort": effort if self.features & {"intervals", "skipped year"} else effort.drop(columns="interval"),
            "covariates": pd.DataFrame({"year": self.years, "food": self.food.values()}),
        }
        if "census" in self:
            tables["census"] = pd.DataFrame(
                {"year": self.years[1:], "count": rng.normal(self.born(), self.born() ** 0.5)}
            )
        return tables

    def _steps(self, animal):
        """Each interval after a marking: the year that ends it, its length, and the variables at its start."""
        since = 0.0
        for year in range(animal["marked"], self.years[-1]):
            age = since + 3 * (animal.get("cohort", 0) != animal["marked"])
            yield year + 1, self.interval[year], {"year": year, "age": age, "time_since_marking": since}
            since += self.interval[year]

    def _live(self, animal, sightings):
        """Add one animal's sightings, and return the year in which it is lost on capture, if any."""
        rng, state, tags, own = self.rng, self._pick(self.first), 2, self.id_sd * self.rng.normal()
        sightings.append((animal["id"], animal["marked"], self._pick(self.codes[state]), 2))
        for year, length, now in self._steps(animal):
            if rng.random() > self.survival(state, **now) ** length:
                if tags and rng.random() < self.recovery:
                    sightings.append((animal["id"], year, "dead", None))
                return None
            state = self._pick(self.moves[state])
            tags = sum(rng.random() < (1 - self.tag_loss) ** length for _ in range(tags))
            if tags and year != self.idle and rng.random() < self.detection(state, animal["mass"], own):
                counted = tags if rng.random() < 0.8 else None
                sightings.append((animal["id"], year, self._pick(self.codes[state]), counted))
                if "losses" in self and rng.random() < LOSS_ON_CAPTURE:
                    return year
        return None

    def matrix(self, year):
        """[to, from] the unmarked females' matrix over ages and states, counted just after the births."""
        size = len(self.states)
        matrix = np.zeros((OLDEST + 1, size, OLDEST + 1, size))
        for age in range(OLDEST + 1):
            for i, state in enumerate(self.states):
                for j, to in enumerate(self.states):
                    reaches = self.survival(state, age, year=year) * self.moves[state][to]
                    matrix[min(age + 1, OLDEST), j, age, i] = reaches
                    matrix[0, 0, age, i] += BIRTHS * reaches * (to == "B")
        return matrix.reshape(size * (OLDEST + 1), -1)

    def growth(self, years):
        return np.linalg.eigvals(np.mean([self.matrix(year) for year in years], 0)).real.max()

    def born(self):
        """The young of each year after the first: 2,000 at first, from the ages that the mean year settles to."""
        matrices, size = [self.matrix(year) for year in self.years[:-1]], len(self.states)
        ages = np.linalg.matrix_power(np.mean(matrices, 0), 200)[:, 0].reshape(-1, size).sum(1)
        cohort = np.array(
            [np.linalg.matrix_power(matrices[0], age)[age * size :, 0][:size] for age in range(OLDEST + 1)]
        )
        numbers, young = (ages[:, None] * cohort / cohort.sum(1, keepdims=True)).ravel(), []
        for matrix in matrices:
            numbers = matrix @ numbers
            young.append(numbers[0])
        return 2000 * np.array(young) / young[0]

    def deviance(self, tables):
        """-2 ln L at the truth, for a colony without random effects."""
        records, cached, total = {}, {}, 0.0
        for row in tables["sightings"].to_dict("records"):
            tags = row.get("tags")
            records.setdefault(row["id"], []).append((row["year"], row["status"], None if pd.isna(tags) else tags))
        for animal in tables["animals"].to_dict("records"):
            last = self.years[-1] if pd.isna(animal["removed"]) else animal["removed"]
            key = (animal.get("cohort"), animal["mass"], last, *records[animal["id"]])
            if key not in cached:
                cached[key] = np.log(self._probability(animal, records[animal["id"]], last))
            total += cached[key]
        if "census" in self:
            total += norm.logpdf(tables["census"]["count"], self.born(), self.born() ** 0.5).sum()
        return -2 * total

    def _probability(self, animal, records, last):
        """A history's probability, keeping that of each state and number of tags, and of having died unseen."""
        (_, code, _), *later = records
        later, dead = {year: (code, tags) for year, code, tags in later}, 0.0
        alive = {(code, 2): 1.0} if code in self.states else {}
        if self.features & {"unknown states", "misread states"}:
            alive = {(state, 2): self.first[state] * self.codes[state].get(code, 0) for state in self.states}
        for year, length, now in self._steps(animal):
            if year > last:
                break
            (code, counted), kept, after = later.get(year, (None, None)), (1 - self.tag_loss) ** length, {}
            dead *= code is None
            for (state, tags), weight in alive.items():
                lives, reported = self.survival(state, **now) ** length, self.recovery * (tags > 0)
                dead += weight * (1 - lives) * {None: 1 - reported, "dead": reported}.get(code, 0)
                for to, moves in self.moves[state].items():
                    for left in range(tags + 1):
                        keeps = (1 + (tags - left == left == 1)) * kept**left * (1 - kept) ** (tags - left)
                        seen = self.detection(to, animal["mass"]) * (left > 0 and year != self.idle)
                        record = seen * self.codes[to].get(code, 0) * (counted in (None, left)) if code else 1 - seen
                        if step := weight * lives * moves * keeps * record:
                            after[to, left] = after.get((to, left), 0) + step
            alive = after
        return dead + sum(alive.values())
