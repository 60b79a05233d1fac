"""How many threads of the CPU to use."""

import os

from gpuice.errors import InputError

MAX_THREADS = 4096


def default_threads() -> int:
    """`OMP_NUM_THREADS` if it is set, but no more than the CPUs this process may use."""
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        allowed = os.cpu_count() or 1
    setting = os.environ.get("OMP_NUM_THREADS", "").strip()
    if not setting:
        return allowed
    outer = setting.split(",")[0].strip()  # OpenMP allows one number per nesting level
    if not outer.isdecimal() or int(outer) < 1:
        raise InputError(f"OMP_NUM_THREADS must be a positive whole number, not {setting!r}")
    return min(int(outer), allowed)
