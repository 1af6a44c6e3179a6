import sys

import pytest

from torchsamp.engine.memory import available_memory

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has neither cgroups nor rlimits")
MACHINE = {"proc/meminfo": "MemTotal: 99 kB\nMemAvailable: 50 kB\n", "proc/self/status": "VmSize:\t 2 kB\n"}
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/memory.max": "9000\n",
    "sys/fs/cgroup/job/memory.current": "5000\n",
    "sys/fs/cgroup/job/memory.stat": "anon 2000\ninactive_file 2500\nactive_file 500\n",
}
VERSION_1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000\n",
}


@pytest.mark.parametrize(
    ("files", "address_space", "expected"),
    [({}, None, 50 * 1024), (VERSION_2, None, 7000), (VERSION_1_IN_A_CONTAINER, None, 8000), (VERSION_2, 3048, 1000)],
)
def test_the_tightest_limit_counts_less_what_is_in_use(tmp_path, monkeypatch, files, address_space, expected):
    import resource

    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    limits = {resource.RLIMIT_AS: address_space}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind) or resource.RLIM_INFINITY,) * 2)
    assert available_memory(tmp_path) == expected
