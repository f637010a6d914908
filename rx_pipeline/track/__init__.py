"""Tracks, which carry a user from one sounding to the next."""
