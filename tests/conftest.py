import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import hypothesis
import pytest

from tests.running import Lab

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab
