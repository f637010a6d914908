import ast
import subprocess
import sys
from pathlib import Path

import pytest

import rx_pipeline
import sim_source


@pytest.mark.parametrize("package", [rx_pipeline, sim_source])
def test_every_public_name_exists_and_is_in_the_manual(package):
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
    manual = (Path(__file__).parents[1] / "docs" / "python.md").read_text("utf-8")
    assert [name for name in package.__all__ if f"`{name}" not in manual] == []


def test_a_subscriber_does_not_load_numba():
    code = "import sys; from rx_pipeline import subscribe; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_no_module_reaches_for_a_private_name_of_another():
    sources = [path for package in (rx_pipeline, sim_source) for path in Path(package.__file__).parent.rglob("*.py")]
    imports = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    names = [alias.name for node in imports if isinstance(node, ast.ImportFrom) for alias in node.names]
    assert names
    assert [name for name in names if name.startswith("_")] == []
