"""A simulated multi-waveguide front end, and Monte Carlo studies of the receiver."""
