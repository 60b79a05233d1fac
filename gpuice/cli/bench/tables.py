"""A benchmark's record as Markdown, for the manual or a bug report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuice.cli.bench import jobs, targets
from gpuice.cli.bench.record import (
    FEEDING,
    FIRST_RUN,
    SCRIPT,
    VESIN,
    Record,
    entries,
    load,
    trouble,
)
from gpuice.errors import FileError

_SLOWEST = 3  # kernels of each job


def markdown(record: Record) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    host = record["backends"][record["host"]]
    paragraphs = [
        f"Up to {record['frames']} XTC frames of {record['atoms']:,} atoms of ice, on "
        f"{record['date']}. Times are of one further frame, or of one fold.\n"
        f"{record['processor']}, {host['device']}; {record['system']}.\n{versions}."
    ]
    others = [name for name in record["backends"] if name != record["host"]]
    for name in others or [record["host"]]:
        paragraphs += _of_backend(record, name)
    faults = [(name, label, trouble(entry)) for name, label, entry in entries(record)]
    paragraphs.append(
        "\n".join(f"- {label} on {name}, {why}" for name, label, why in faults if why)
    )
    return "\n\n".join(filter(None, paragraphs))


def markdown_of_file(path: Path) -> str:
    record = load(path)
    try:
        return markdown(record)
    except (LookupError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise FileError(path, f"this benchmark is damaged ({error!r})") from None


def _of_backend(record: Record, name: str) -> Iterator[str]:
    backend = record["backends"][name]
    yield f"**{name}: {backend['device']}**"
    yield _table([_job_row(record, name, label) for label in backend["jobs"]])
    yield _table([_kernel_row(label, entry) for label, entry in backend["jobs"].items()])
    yield "\n".join(f"- {line}" for line in _facts(backend))
    if backend["on_gpu"]:
        yield _table([_target_row(one, record) for one in targets.targets(record, name)])


def _job_row(record: Record, name: str, label: str) -> dict[str, str]:
    entry, host = record["backends"][name]["jobs"][label], record["host"]
    theirs = record["backends"][host]["jobs"].get(label, {}) if name != host else {}
    gain = targets.speed_up(record, name, label) if theirs else None
    on_host = theirs.get("seconds")
    if label == jobs.ALL_PAIRS and gain:  # each backend took a particle of its own size
        on_host = gain * entry["seconds"]
    return {
        "Job": f"{label}, {entry['atoms']:,} atoms" if "atoms" in entry else label,
        "ms": _ms(entry.get("seconds")),
        f"ms on {host}": _ms(on_host),
        "Speed-up": _number(gain),
        "ms, input on the device": _ms(entry.get("resident_seconds")),
        "First call, ms": _ms(entry.get("first_seconds")),
        f"Off {host} by": f"{entry['difference']:.1g}" if "difference" in entry else "",
    }


def _kernel_row(label: str, entry: dict[str, Any]) -> dict[str, str]:
    if "kernels" not in entry:
        return {}
    slowest = list(entry["kernels"].items())[:_SLOWEST]
    return {
        "Job": label,
        "Kernels, ms": _ms(sum(entry["kernels"].values())),
        "Launches": _number(entry["launches"]),
        "Waits": _number(entry["waits"]),
        "The slowest, ms": ", ".join(
            f"`{name.replace('gpuice::', '')}` {_ms(seconds)}" for name, seconds in slowest
        ),
    }


def _facts(backend: dict[str, Any]) -> Iterator[str]:
    found = backend["jobs"] | backend["stages"] | backend["peers"]
    pairs = targets.rate(found.get(jobs.ALL_PAIRS, {}))
    if pairs:
        yield f"{jobs.ALL_PAIRS}: {_number(pairs)} pairs a second."
    if script := targets.rate(found.get(SCRIPT, {})):
        library = "CuPy" if backend["on_gpu"] else "NumPy"
        yield f"A plain {library} script bins {_number(script)} pairs a second."
    if frames := targets.rate(found.get(jobs.PIPELINE, {})):
        yield f"From XTC through {jobs.PIPELINE}: {_number(frames)} frames a second."
    for stage in ("decoding", "copying"):
        if seconds := found.get(FEEDING, {}).get(f"{stage}_seconds"):
            yield f"{stage.capitalize()} alone: {_ms(seconds)} ms a frame."
    if "seconds" in (vesin := found.get(VESIN, {})):
        yield (
            f"A list of {vesin['bonds']:,} bonds: {_ms(vesin['own_seconds'])} ms, and "
            f"{_ms(vesin['seconds'])} ms by vesin."
        )
    if "first_seconds" in (cold := found.get(FIRST_RUN, {})):
        start, first, second = (_number(cold[f"{n}_seconds"]) for n in ("start", "first", "second"))
        yield (
            f"With empty caches the backend starts in {start} s. Five analyses then take {first} s "
            f"the first time, and {second} s the second."
        )


def _target_row(target: targets.Target, record: Record) -> dict[str, str]:
    verdict = "met" if target.is_met else "not timed" if target.found is None else "missed"
    return {
        "Target for an H100": target.name,
        "Wanted": f"{'at most' if target.is_a_limit else 'at least'} {_number(target.wanted)}",
        "Found": _number(target.found),
        "Verdict": verdict if targets.applies(record) else "needs a million atoms",
    }


def _table(rows: list[dict[str, str]]) -> str:
    """Without the rows and the columns that are empty."""
    if not (rows := [row for row in rows if row]):
        return ""
    columns = [[key, *(row[key] for row in rows)] for key in rows[0]]
    columns = [column for column in columns if any(column[1:])]
    widths = [max(3, *map(len, column)) for column in columns]
    header, *body = zip(*columns, strict=True)
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _ms(seconds: float | None) -> str:
    return _number(None if seconds is None else 1e3 * seconds)


def _number(value: float | None) -> str:
    """To three digits."""
    if value is None:
        return ""
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
