import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import hypothesis

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("seeded")
