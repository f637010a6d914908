"""Tracks, which carry a user from one frame to the next."""
