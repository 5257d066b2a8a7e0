"""The outcomes as Markdown and as JSON."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from eval.device.plan import ALL_THREADS, DEVICE, ONE_THREAD, STOCK, WORKS, Job
from eval.device.worker import Call, Outcome

FORMAT, VERSION = "mmkernel-device-report", 1
NOT_REACHED = Outcome("skipped", reason="the run ended early")


@dataclass
class Report:
    machine: dict[str, Any]
    jobs: list[Job]
    outcomes: dict[Call, Outcome] = field(default_factory=dict)
    seconds: float = 0.0

    def outcome(self, job: Job) -> Outcome:
        return self.outcomes.get(job.call, NOT_REACHED)

    def faulty(self, job: Job) -> bool:
        """A timing may be left out for lack of time, but a check must run and pass."""
        outcome = self.outcome(job)
        if job.side is not None:
            return outcome.status == "failed"
        return outcome.status != "done" or not all(found["passed"] for found in outcome.value.values())

    @property
    def passed(self) -> bool:
        return not any(map(self.faulty, self.jobs))

    def to_dict(self) -> dict[str, Any]:
        """A check's ``value`` holds its findings, and a timing's is in seconds."""
        document = {"format": FORMAT, "version": VERSION, "passed": self.passed, "seconds": self.seconds}
        document |= {"machine": self.machine, "checks": [], "timings": []}
        for job in self.jobs:
            entry = {"work": job.work, "size": job.size, "dtype": job.dtype, **asdict(self.outcome(job))}
            if job.side is None:
                document["checks"].append(entry)
            else:
                document["timings"].append({"side": job.side, **entry})
        return document

    def __str__(self) -> str:
        parts = self._heading(), self._checks(), self._timings(), self._omissions(), self._verdict()
        return "\n\n".join(filter(None, map("\n".join, parts)))

    def _heading(self) -> Iterator[str]:
        machine = self.machine
        card = f" ({machine['card']})" if machine["card"] else ""
        yield f"Device: {machine['device']}{card}."
        yield f"CPU: {machine['processor']}, threads: {machine['threads']}."
        yield ", ".join(f"{name} {version}" for name, version in machine["versions"].items()) + "."
        if machine["device"] == "cpu":
            yield "No GPU was measured: the device is the CPU, on all threads."
        if "float64" not in machine["dtypes"]:
            yield "This device has no float64, so that precision and `fit` are left out."

    def _checks(self) -> Iterator[str]:
        dtypes = dict.fromkeys(job.dtype for job in self.jobs)
        yield from _header("Against the CPU in float64", "Compared", *(f"Gap, {dtype}" for dtype in dtypes))
        for work in WORKS:
            own = {job.dtype: job for job in self.jobs if job.work == work and job.side is None}
            outcomes = {dtype: self.outcome(job) for dtype, job in own.items()}
            names = dict.fromkeys(name for outcome in outcomes.values() for name in outcome.value or ())
            for job in [*own.values()][:1]:
                for name in names or [""]:
                    cells = (_gap(outcomes[dtype], name) if dtype in own else "" for dtype in dtypes)
                    yield _line(job.label, name, *cells)

    def _timings(self) -> Iterator[str]:
        columns = "Device", "One CPU thread", "All CPU threads", "Stock, on the device"
        yield from _header("Work", "Precision", *columns, "One thread ÷ device", "Stock ÷ device")
        rows: dict[tuple[str, str], dict[str, Outcome]] = defaultdict(dict)
        for job in sorted(self.jobs, key=lambda job: (WORKS.index(job.work), job.size)):
            if job.side is not None:
                rows[job.label, job.dtype][job.side] = self.outcome(job)
        for labels, sides in rows.items():
            times = (_time(sides[side]) for side in (DEVICE, ONE_THREAD, ALL_THREADS, STOCK))
            ratios = (_ratio(sides[side], sides[DEVICE]) for side in (ONE_THREAD, STOCK))
            yield _line(*labels, *times, *ratios)

    def _omissions(self) -> Iterator[str]:
        """Each cause once, with all the work that it cost."""
        causes: dict[str, dict[str, list[Job]]] = defaultdict(lambda: defaultdict(list))
        for job in self.jobs:
            outcome = self.outcome(job)
            if outcome.status != "done":
                causes[f"{outcome.status.capitalize()} ({outcome.reason})"][job.label].append(job)
        for cause, works in causes.items():
            yield f"- {cause}: {'; '.join(label + self._which(lost) for label, lost in works.items())}."

    def _which(self, lost: list[Job]) -> str:
        """The precisions and columns of one work's ``lost`` jobs, where they are not all that it has."""
        planned = [job for job in self.jobs if job.label == lost[0].label]
        names = []
        for name_of in (lambda job: job.dtype, lambda job: job.side or "check"):
            own = dict.fromkeys(map(name_of, lost))
            if own.keys() != set(map(name_of, planned)):
                names.extend(own)
        return f" ({', '.join(names)})" if names else ""

    def _verdict(self) -> Iterator[str]:
        checks = [job for job in self.jobs if job.side is None]
        timings = [self.outcome(job).status for job in self.jobs if job.side is not None]
        passed = sum(not self.faulty(job) for job in checks)
        made, failed = timings.count("done"), timings.count("failed")
        yield f"{passed} of {len(checks)} checks passed."
        yield f"Of {len(timings)} timings, {made} were made and {failed} failed."
        yield f"The run took {self.seconds:.0f} s."


def _line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _header(*names: str) -> tuple[str, str]:
    return _line(*names), "|---" * len(names) + "|"


def _gap(outcome: Outcome, name: str) -> str:
    if outcome.status != "done":
        return outcome.status
    found = outcome.value[name]
    gap = "not finite" if found["gap"] is None else f"{found['gap']:.2g}"
    return gap if found["passed"] else f"**{gap}, failed** (at most {found['allowed']:g})"


def _time(outcome: Outcome) -> str:
    if outcome.status != "done":
        return outcome.status
    return f"{outcome.value:.2f} s" if outcome.value >= 0.9995 else f"{outcome.value * 1e3:.3g} ms"


def _ratio(other: Outcome, device: Outcome) -> str:
    if not other.status == device.status == "done":
        return ""
    ratio = other.value / device.value
    return f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2g}×"
