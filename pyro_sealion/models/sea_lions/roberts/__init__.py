"""The Sandy Bay model of Roberts et al. (2014)."""
