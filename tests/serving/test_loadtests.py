"""Each load test at its tiny size, so that none drifts from the code."""

import subprocess
import sys

import pytest

from tests.support import REPOSITORY

HELPERS = {"__init__", "setting", "locustfile"}
MODULES = {path.stem: path for path in (REPOSITORY / "loadtests").glob("*.py")}


@pytest.mark.parametrize("name", sorted(MODULES.keys() - HELPERS))
def test_a_load_test_meets_its_mark_at_the_tiny_size(name):
    words = [sys.executable, "-m", f"loadtests.{name}", "--tiny"]
    ended = subprocess.run(words, cwd=REPOSITORY, capture_output=True, text=True, timeout=900)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert ended.stdout.splitlines()[-1].startswith("Met: ")


def test_no_load_test_hides_among_the_helpers_or_in_a_folder():
    assert not [name for name in HELPERS if "__main__" in MODULES[name].read_text()]
    assert set((REPOSITORY / "loadtests").rglob("*.py")) == set(MODULES.values())
