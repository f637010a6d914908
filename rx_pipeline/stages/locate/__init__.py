"""Positions from delays, refined against the channels, checked, and searched for."""
