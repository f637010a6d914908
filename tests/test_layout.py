import ast
import subprocess
import sys
from pathlib import Path

import rx_pipeline


def test_the_receiver_cannot_import_the_simulator():
    sources = list(Path(rx_pipeline.__file__).parent.rglob("*.py"))
    nodes = [node for source in sources for node in ast.walk(ast.parse(source.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {module.split(".")[0] for module in modules} & {"rx_pipeline", "sim_source"} == {"rx_pipeline"}


def test_every_public_name_exists():
    assert [getattr(rx_pipeline, name).__name__ for name in rx_pipeline.__all__] == rx_pipeline.__all__


def test_a_subscriber_does_not_load_numba():
    code = "import sys; from rx_pipeline import subscribe; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
