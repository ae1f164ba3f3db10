"""Expression graphs as loops over vectors of particles."""
