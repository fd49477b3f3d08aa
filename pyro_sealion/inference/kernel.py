"""The path under which the manual teaches `TapeNUTS`."""

from pyro_sealion.inference.nuts.kernel import TapeNUTS as TapeNUTS
