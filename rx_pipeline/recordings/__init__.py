"""Recorded samples: their formats, and their replay."""
