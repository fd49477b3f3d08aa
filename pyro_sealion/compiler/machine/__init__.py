"""The machine code that runs a tape: written once, for one point or for several in the lanes of a vector."""
