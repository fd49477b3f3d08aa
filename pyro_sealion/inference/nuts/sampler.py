"""NUTS: whiten at the mode, whiten again from the warm-up of all chains, then draw.

Chains advance in short segments, each seeded by its place in the run. So a run can stop and resume between any two,
and the draws do not depend on where the segments ran. On a GPU the chains take their segments together.
"""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from pyro_sealion._support.progress import progress_bar
from pyro_sealion.inference.coordinates.centring import Centring
from pyro_sealion.inference.coordinates.whitening import Scale, rewhiten
from pyro_sealion.inference.density.devices import seconds_for
from pyro_sealion.inference.density.potentials import Array, Compiled, Potential
from pyro_sealion.inference.nuts.chains import STATISTICS, Segment, SegmentDraws, run_segment, run_together
from pyro_sealion.inference.nuts.checkpoint import Checkpoint, Run
from pyro_sealion.inference.outcome import Outcome
from pyro_sealion.inference.workers import EXCLUSIVE, Failure, Workers

WINDOWS = (0.15, 0.35, 0.3, 0.2)  # shares of the warm-up, with a new whitening after all but the last
SHORTEST_WINDOW = 30
TYPICAL_STEPS = 25
# Windows that only feed a whitening take longer steps, and the first, whose whitening may be far off, fewer of them.
LENIENT, FIRST_DEPTH = 0.8, 6
# At the lenient rate, the step times the fourth root of the dimension is about 1.5 for a normal posterior.
NEARLY_NORMAL = 1.25
DEAR = 100_000  # terms


def _windows(warmup: int) -> list[int]:
    ends = [0]
    for end in (np.cumsum(WINDOWS[:-1]) * warmup).round().astype(int):
        if min(end - ends[-1], warmup - end) >= SHORTEST_WINDOW:
            ends.append(int(end))
    return np.diff([*ends, warmup]).tolist() if warmup else []


def _in_turn(segments: list[Segment]) -> list[SegmentDraws | Failure]:
    return [run_segment(segment) for segment in segments]


class Sampler:
    """One run of several chains. With `owners`, from `centring.scaling`, it centres the model's effects.

    If it `may_relax`, a dear and nearly normal posterior is drawn at the lenient `target_accept`, in half the steps.
    """

    def __init__(
        self,
        potential: Potential,
        run: Run,
        settings: Mapping[str, Any],
        seed: int,
        owners: np.ndarray | None = None,
        *,
        may_relax: bool = False,
    ) -> None:
        self.potential, self.run, self.settings, self.seed = potential, run, settings, seed
        self.windows = _windows(settings["warmup"])
        if isinstance(potential, Compiled):
            run.pace = run.pace or {"length": 100, "dear": potential.tape.size > DEAR}
        else:
            run.pace = run.pace or {"length": 10, "dear": potential.on_gpu}
        whole, rest = divmod(settings["draws"], run.pace["length"])
        self.lengths = self.windows + [run.pace["length"]] * whole + [rest] * (rest > 0)
        self.failures: dict[int, str] = {}
        self.owners = owners if owners is not None and owners.max() >= 0 else None
        self.centring: Centring | None = None
        self.target_accept: float = settings["target_accept"]
        # A stricter default has its reason.
        self.may_relax = may_relax and run.pace["dear"] and self.target_accept <= 0.95

    def _seed(self, *place: int) -> int:
        return int(np.random.SeedSequence(self.seed, spawn_key=place).generate_state(1, np.uint64)[0])

    @cached_property
    def _starts(self) -> Array:
        """[chain, coordinate] drawn from the normal approximation, and drawn back in where that is far off the mark."""
        mode, scale, far = self.run.mode, self.run.scale, np.arange(len(self.run.chains))
        moves = np.array([scale @ np.random.default_rng(self._seed(int(c))).standard_normal(mode.size) for c in far])
        with EXCLUSIVE:
            ceiling = self.potential(mode)[0] + 2 * mode.size + 20
            for _ in range(30):
                if not (far := far[~(self.potential.batch(mode + moves[far])[0] < ceiling)]).size:
                    break
                moves[far] *= 0.7
        return mode + moves

    def _segment(self, chain: int, scale: Scale) -> Segment:
        done = self.run.chains[chain]
        place, step_size = len(done), float(done[-1]["step_size"][-1]) if done else None
        if 0 < place == len(self.windows):
            # A chain that saw only easy ground would go on with too long a step.
            step_size = min(step_size or np.inf, float(np.median([r["step_size"][-1] for r in self._all(place - 1)])))
        whitening, depth = place + 1 < len(self.windows), self.settings["max_tree_depth"]
        return Segment(
            self.potential,
            done[-1]["x"][-1] if done else self._starts[chain],
            scale,
            self.lengths[place],
            place < len(self.windows),
            step_size,
            min(self.target_accept, LENIENT) if whitening else self.target_accept,
            min(depth, FIRST_DEPTH) if whitening and not place else depth,
            self._seed(chain, place),
            self.centring,
        )

    def _all(self, place: int) -> list[SegmentDraws]:
        return [chain[place] for chain in self.run.chains if len(chain) > place]

    def _advance(self, pool: Workers, scale: Scale, until: int, finished: Callable[[int], None]) -> None:
        """Take every living chain to `until` segments."""
        groups: list[list[int]] = []
        tasks: list[list[Segment]] = []

        def send(chains: Iterable[int]) -> None:
            if group := [c for c in chains if len(self.run.chains[c]) < until and c not in self.failures]:
                groups.append(group)
                tasks.append([self._segment(chain, scale) for chain in group])

        every, together = range(len(self.run.chains)), self.potential.on_gpu
        for chains in [every] if together else [[chain] for chain in every]:
            send(chains)
        with pool.stream(run_together if together else _in_turn, tasks) as results:
            for position, outcomes in results:
                for place, chain in enumerate(groups[position]):
                    if isinstance(result := outcomes if isinstance(outcomes, Failure) else outcomes[place], Failure):
                        self.failures[chain] = result.message
                    else:
                        self.run.chains[chain].append(result)
                        finished(len(result["x"]))
                send(groups[position])
        if len(self.failures) == len(self.run.chains):
            raise RuntimeError(f"Every chain failed: {'; '.join(dict.fromkeys(self.failures.values()))}")

    def sample(self, checkpoint: Checkpoint, workers: int | None, executor: Executor | None, progress: bool) -> Outcome:
        chains, scale = self.run.chains, self.run.scale
        total, done = len(chains) * sum(self.lengths), sum(len(r["x"]) for chain in chains for r in chain)
        with EXCLUSIVE:
            checkpoint.write(self.run)
            seconds = seconds_for(lambda: self.potential(self.run.mode)) * TYPICAL_STEPS * (total - done)
        thread_safe = isinstance(self.potential, Compiled) and not self.potential.tape.needs_torch

        def finished(transitions: int) -> None:
            bar.update(transitions)
            with EXCLUSIVE:
                checkpoint.write(self.run)

        try:
            with (
                Workers(workers, executor, seconds, thread_safe=thread_safe) as pool,
                progress_bar(total=total, initial=done, desc="Warm-up", disable=not progress) as bar,
            ):
                for place, length in enumerate(self.windows):
                    if self.may_relax and 0 < place == len(self.windows) - 1:
                        step_size = min(record["step_size"][-1] for record in self._all(place - 1))
                        if step_size * self.run.mode.size**0.25 > NEARLY_NORMAL:
                            self.target_accept = LENIENT
                    self._advance(pool, scale, place + 1, finished)
                    if place + 1 < len(self.windows):
                        settled = slice(length // 4 if place == 0 else 0, None)
                        x, gradient = (np.vstack([r[k][settled] for r in self._all(place)]) for k in ("x", "gradient"))
                        if self.owners is not None:
                            self.centring = centring = Centring.learned(self.owners, x, gradient)
                            x, gradient = centring.centred(x), centring.gradients(x, gradient)
                        scale = rewhiten(scale, x, gradient)
                bar.set_description("Sampling")
                self._advance(pool, scale, len(self.lengths), finished)
        except KeyboardInterrupt:
            if not self._all(len(self.windows)):
                raise
        finally:
            with EXCLUSIVE:
                checkpoint.write(self.run, force=True)
        return self._outcome()

    def _outcome(self) -> Outcome:
        """The draws so far, as the fullest block of chains of equal length."""
        first = len(self.windows)
        living = [done[first:] for c, done in enumerate(self.run.chains) if c not in self.failures]
        count = max({len(done) for done in living}, key=lambda n: n * sum(len(done) >= n for done in living))
        if not count:
            raise KeyboardInterrupt
        kept = [done[:count] for done in living if len(done) >= count]
        joined = {name: np.array([np.concatenate([r[name] for r in done]) for done in kept]) for name in kept[0][0]}
        steps = sum(int(record["n_steps"].sum()) for done in self.run.chains for record in done)
        diagnostics = {
            "complete": joined["x"].shape[:2] == (self.settings["chains"], self.settings["draws"]),
            "failures": [f"chain {chain}: {message}" for chain, message in sorted(self.failures.items())],
            "divergences": int(joined["diverging"].sum()),
            "deep_trees": int((joined["n_steps"] >= 2 ** self.settings["max_tree_depth"] - 1).sum()),
            "gradients": steps,
        }
        return Outcome(joined["x"], diagnostics, {name: joined[name] for name in STATISTICS})
