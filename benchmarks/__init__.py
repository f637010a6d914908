"""The long trials behind the manual's figures. Run each from the checkout as `python -m benchmarks.NAME`."""
