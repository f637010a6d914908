"""Finds the frames in an unbroken stream of samples."""
