"""The limits of containers and batch jobs, from a made-up tree of control groups."""

import pytest

from femnbvp._base import machine

VERSION_2 = {
    "membership": "0::/job/step\n",
    "memory.max": "max\n",
    "job/memory.max": "5000000\n",
    "job/step/memory.max": "max\n",
    "job/cpu.max": "150000 100000\n",
    "job/step/cpu.max": "max 100000\n",
}
VERSION_1 = {
    "membership": "4:memory:/job/step\n3:cpu,cpuacct:/job\n",
    "memory/job/memory.limit_in_bytes": "5000000\n",
    "memory/job/step/memory.limit_in_bytes": "9223372036854771712\n",
    "cpu/cpu.cfs_quota_us": "-1\n",
    "cpu/cpu.cfs_period_us": "100000\n",
    "cpu/job/cpu.cfs_quota_us": "75000\n",
    "cpu/job/cpu.cfs_period_us": "50000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_limits_of_an_enclosing_group_count(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert machine.memory_limit() == 5e6
    assert machine.processor_quota.__wrapped__() == 1.5
