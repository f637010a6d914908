"""Positions where the direct paths are all there is: from their delays, and refined against the channel."""
