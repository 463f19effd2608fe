import psutil
import pytest

from neuroloom.core import memory
from neuroloom.core.errors import InputError
from neuroloom.pipeline.local_executor import worker_count


@pytest.mark.parametrize("limit", ["max\n", f"{2**63}\n", f"{2**30}\n"])
def test_a_containers_limit_counts_where_it_is_lower(tmp_path, monkeypatch, limit):
    (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", [tmp_path / "absent", tmp_path / "limit"])
    if limit == f"{2**30}\n":
        assert (memory.memory_bytes(), worker_count(None)) == (2**30, 1)
    else:
        assert memory.memory_bytes() == psutil.virtual_memory().total


def test_a_replica_keeps_within_what_it_reserved(monkeypatch):
    monkeypatch.setenv(memory.RESERVED, str(2**29))
    memory.check_fits("The table", 2**29, "Take less.")
    with pytest.raises(InputError, match=r"this replica has 0\.5\. Take less\. .* more memory"):
        memory.check_fits("The table", 2**30, "Take less.")
