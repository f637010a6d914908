"""A simulated multi-waveguide front end."""
