"""Monte Carlo studies of the receiver against the bound, and their plots."""
