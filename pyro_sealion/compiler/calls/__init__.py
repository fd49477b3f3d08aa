"""Work that a tape hands over whole, since scalar instructions would be too many: quadrature, and large networks."""
