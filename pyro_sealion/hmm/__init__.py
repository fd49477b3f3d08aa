"""Hidden Markov models on plain tensors: likelihood, smoothing, decoding and sampling."""

from pyro_sealion.hmm.decoding import sample_paths, smooth, viterbi
from pyro_sealion.hmm.likelihood import forward

__all__ = ["forward", "sample_paths", "smooth", "viterbi"]
