"""`rx-pipeline bench`: latency and capacity, measured on real processes."""
