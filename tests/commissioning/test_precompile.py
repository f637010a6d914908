import re
import subprocess
import sys
from pathlib import Path

import rx_pipeline

LIST_LOADED = """
import gc, numba
from rx_pipeline.cli.precompile import precompile
precompile()
kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]
print(*(each.__name__ for each in kernels if each.overloads))
"""


def test_every_kernel_that_is_bound_anywhere_is_compiled():
    source = "".join(path.read_text("utf-8") for path in Path(rx_pipeline.__file__).parent.rglob("*.py"))
    bound = set(re.findall(r'(?:(?<![.\w])(?<!def )bind\(|_shared\("\w+", )(?:\w+\.)?(\w+),', source)) - {"kernel"}
    loaded = subprocess.run([sys.executable, "-c", LIST_LOADED], capture_output=True, text=True, check=True).stdout
    assert len(bound) > 25
    assert bound - set(loaded.split()) == set()
