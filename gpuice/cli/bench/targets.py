"""What gpuice aims at on an H100 with 16 cores, and whether a record meets it."""

from typing import Any, NamedTuple

from gpuice.cli.bench import jobs
from gpuice.cli.bench.record import FIRST_RUN, Record

#: The targets are for a million atoms. The sample is a whole number of cells, so it has a few more.
_ATOMS = range(1_000_000, 1_100_000)


class Target(NamedTuple):
    name: str
    wanted: float
    is_a_limit: bool  # whether less is better
    found: float | None

    @property
    def is_met(self) -> bool:
        if self.found is None:
            return False
        return self.found <= self.wanted if self.is_a_limit else self.found >= self.wanted


def rate(entry: dict[str, Any]) -> float | None:
    """Pairs a second for a sum over all pairs, and else frames or calls a second."""
    return entry.get("pairs", 1) / entry["seconds"] if "seconds" in entry else None


def speed_up(record: Record, name: str, label: str) -> float | None:
    """Of a job on this backend, over the host's."""
    own, host = (rate(record["backends"][n]["jobs"].get(label, {})) for n in (name, record["host"]))
    return own / host if own and host else None


def applies(record: Record) -> bool:
    return record["atoms"] in _ATOMS


def targets(record: Record, name: str) -> list[Target]:
    backend = record["backends"][name]
    timed, cold = backend["jobs"], backend["stages"].get(FIRST_RUN, {})
    rdf = timed.get(jobs.RDF, {}).get("resident_seconds")
    compiling = cold["first_seconds"] - cold["second_seconds"] if "first_seconds" in cold else None
    gains = {
        job: speed_up(record, name, job) for job in [jobs.ALL_PAIRS, *jobs.ANALYSES, jobs.FOLDING]
    }
    # A job without a figure is the worst, so that the target is never met without it.
    worst = min(gains, key=lambda job: gains[job] or 0)
    return [
        Target("Debye pairs a second", 1e12, False, rate(timed.get(jobs.ALL_PAIRS, {}))),
        Target(f"ms for {jobs.RDF}, of a frame on the device", 1.5, True, rdf and 1e3 * rdf),
        Target(f"The least speed-up over {record['host']} ({worst})", 10, False, gains[worst]),
        Target(
            f"XTC frames a second through {jobs.PIPELINE}",
            200,
            False,
            rate(timed.get(jobs.PIPELINE, {})),
        ),
        Target("Seconds of compiling in the first run of five analyses", 4, True, compiling),
    ]
