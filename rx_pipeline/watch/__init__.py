"""The conditions: evidence over the last seconds on whether the site and the radio are as described."""
