"""The sweep in a logarithmic number of launches: each piece's matrices are multiplied in pairs, round after round.

A product of matrices costs S times as much as one with a vector, so this suits a plan that is small enough for a GPU
to spend its time on launches. Equal pairs are multiplied once.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_sealion.hmm.logspace import NEVER, finite_log
from pyro_sealion.hmm.rows import distinct

# Steps and pieces, times states cubed. Beyond it the extra memory traffic should outweigh the launches saved.
MOST_WORK = 8_000_000


def _paths(steps: np.ndarray, ends: np.ndarray, roots: int) -> tuple[np.ndarray, np.ndarray]:
    """Each end's root, and [end, depth] the rows of `steps` that lead back to it, padded with -1."""
    rows = [np.full(len(ends), -1)]
    while (above := ends >= roots).any():
        rows.append(np.where(above, ends - roots, -1))
        ends = np.where(above, steps[rows[-1], 0], ends)
    return ends, np.stack(rows, 1)


class Products(torch.nn.Module):
    """What `kernel.sweep` computes for these steps and pieces, with `count` initial vectors of `size` states.

    Each round makes a table of matrices from pairs in the one before. Row 0 of every table is the identity.
    """

    factors: Tensor  # [2, matrix] the transition and emission of each row of the first table
    pairs: Tensor  # each round's left factors and then its right ones, end to end
    places: Tensor  # [piece] its product, among the rows of all the tables
    roots: Tensor  # [piece] its first vector
    certain: Tensor  # [from, to] the identity
    ends: Tensor  # [piece, 1, state] its last vector

    def __init__(self, ahead: np.ndarray, behind: np.ndarray, pieces: np.ndarray, count: int, size: int) -> None:
        super().__init__()
        roots, forward = _paths(ahead, pieces[:, 0], count + size)
        ends, backward = _paths(behind, pieces[:, 1], size + 1)
        in_time = np.hstack([forward[:, ::-1], np.where(backward < 0, -1, len(ahead) + backward)])
        factors, kind = distinct(*np.vstack([ahead, behind])[:, 1:].T)
        # The matrices of the unfinished pieces, end to end.
        who = np.flatnonzero((in_time >= 0).any(1))
        rows, length = 1 + kind[in_time[in_time >= 0]], (in_time[who] >= 0).sum(1)
        places, rounds, offset, height = np.zeros(len(pieces), np.int64), [], 0, 1 + len(factors)
        while True:
            start = np.cumsum(length) - length
            places[who[length == 1]] = offset + rows[start[length == 1]]
            if not (length > 1).any():
                break
            place, total = np.arange(len(rows)) - np.repeat(start, length), np.repeat(length, length)
            left = np.flatnonzero((place % 2 == 0) & (total > 1))
            right = np.where(place[left] + 1 < total[left], rows.take(left + 1, mode="clip"), 0)
            pairs, rows = distinct(np.append(0, rows[left]), np.append(0, right))
            rounds.append(pairs.T.ravel())
            rows, who, length = rows[1:], who[length > 1], (length[length > 1] + 1) // 2
            offset, height = offset + height, len(pairs)
        self.rounds = [len(each) for each in rounds]
        certain = np.where(np.eye(size), 0.0, NEVER)
        arrays = {
            "factors": np.ascontiguousarray(factors.T),
            "pairs": np.concatenate([np.zeros(0, np.int64), *rounds]),
            "places": places,
            "roots": roots,
            "certain": certain,
            "ends": np.vstack([certain, np.zeros(size)])[ends, None],
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def forward(self, initial: Tensor, transition: Tensor, emission: Tensor) -> Tensor:
        """[piece] log-likelihoods, from tables of probabilities."""
        size, heights = initial.shape[-1], [len(initial), len(transition) * initial.shape[-1], len(emission)]
        first, moves, records = finite_log(torch.cat([initial, transition.flatten(0, 1), emission])).split(heights)
        certain, ends = self.certain.to(first.dtype), self.ends.to(first.dtype)
        moves = moves.unflatten(0, (-1, size)).index_select(0, self.factors[0])
        tables = [torch.cat([certain[None], moves + records.index_select(0, self.factors[1]).unsqueeze(-2)])]
        for pairs in self.pairs.split(self.rounds) if self.rounds else ():
            left, right = tables[-1].index_select(0, pairs).unflatten(0, (2, -1)).unbind()
            tables.append((left.unsqueeze(-1) + right.unsqueeze(-3)).logsumexp(-2))
        first = torch.cat([first, certain]).index_select(0, self.roots).unsqueeze(-1)
        pieces = (first + torch.cat(tables).index_select(0, self.places) + ends).flatten(1).logsumexp(1)
        return pieces.masked_fill(pieces < NEVER / 2, -torch.inf)
