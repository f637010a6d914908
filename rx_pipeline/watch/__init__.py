"""The diagnosis, live or from a file: whether the site and the radio are as described, and if not, why.

residuals ──▶ evidence ─▶ findings (whom to doubt, and how much) ─▶ causes (what explains it, in words)
proposals ──▶ changes ───────▲
  support ───────▲
"""
