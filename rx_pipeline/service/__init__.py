"""The live loop, its accounting and its metrics."""
