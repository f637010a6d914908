"""Samples to least-squares channels, the noise level and the carrier offsets."""
