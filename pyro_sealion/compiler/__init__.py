"""Turns a torch function into a tape of scalar instructions, which one precompiled loop runs with its gradient."""

from pyro_sealion.compiler.compilation import compile_function
from pyro_sealion.compiler.graph import Unsupported
from pyro_sealion.compiler.tape import Tape

__all__ = ["Tape", "Unsupported", "compile_function"]
