"""Each channel's path delays and gains."""
