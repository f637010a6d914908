"""What both ends agree on: scenario, geometry, pilots and the Cramér-Rao bound."""
