"""Positions and channels in a room that reflects."""
