"""The front end for tags, which send bursts when they like, each on its own crystal."""
