"""`gpuice info`."""

import platform

from gpuice import __version__


def info() -> None:
    """Which backends can run here, and which one `auto` picks."""
    from gpuice.backend import choose, survey

    print(f"gpuice {__version__}, Python {platform.python_version()}, {platform.machine()}")
    for name, (available, line) in survey().items():
        print(f"  {name:<6} {'available  ' if available else 'unavailable'}  {line}")
    choice = choose()
    print(f"auto picks {choice.name}: {choice.reason}")
