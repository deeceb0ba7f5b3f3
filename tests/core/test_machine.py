import psutil
import pytest

from jaxepi.core.host import machine

GB = 10**9


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/job/step\n",
            {
                "job/step/memory.max": "max\n",
                "job/memory.max": f"{101 * GB}\n",
                "job/memory.stat": f"anon {100 * GB}\nfile {GB // 2}\nanon_thp 0\n",
            },
        ),
        (
            "5:cpu:/other\n4:hugetlb,memory:/job/step\n0::/\n",
            {
                "memory/other/memory.limit_in_bytes": "1\n",
                "memory/job/step/memory.limit_in_bytes": "9223372036854771712\n",
                "memory/job/memory.limit_in_bytes": f"{101 * GB}\n",
                "memory/job/memory.stat": f"rss 0\ntotal_cache {GB // 2}\ntotal_rss {100 * GB}\n",
            },
        ),
        (  # A container sees its own group at the top.
            "4:memory:/docker/0a1b\n",
            {
                "memory/memory.limit_in_bytes": f"{101 * GB}\n",
                "memory/memory.stat": f"total_rss {100 * GB}\n",
            },
        ),
    ],
)
def test_control_groups_limit_the_free_memory(tmp_path, monkeypatch, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    assert machine.free_memory() == GB


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces these limits")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_limits_the_free_memory(limit, used):
    process, limit = psutil.Process(), getattr(psutil, limit)
    before = process.rlimit(limit)
    process.rlimit(limit, (getattr(process.memory_info(), used) + GB, before[1]))
    try:
        assert machine.free_memory() == pytest.approx(GB, rel=0.1)
    finally:
        process.rlimit(limit, before)
