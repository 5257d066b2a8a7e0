"""Make the manual's tables and pictures, and put them into its pages.

A study is skipped if its tables are of the present code, so the command can be stopped and repeated.
One that fails, or lacks its data, keeps its old tables and does not stop the others.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock

from eval.manual.origin import mark, origin_line, package_digest, study_digest
from eval.manual.pages import refresh_pages, table_path
from eval.manual.studies import STUDIES, Study
from eval.processes import ROOT
from eval.tables import markdown_table, write_text
from mmkernel.io import atomic_path

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class StudyError(Exception):
    """A study gave no tables that can be used."""


@dataclass(frozen=True)
class Maker:
    """Runs the studies of the clone at ``root``, in ``out``, for the manual in ``docs``."""

    root: Path
    docs: Path
    out: Path
    workers: int
    tiny: bool
    _writing: Lock = field(default_factory=Lock)

    def is_current(self, study: Study) -> bool:
        """Return whether all of a study's files are in the manual, and of the present code."""
        tables = [table_path(self.docs, name) for name in study.tables]
        pictures = [self.docs / "images" / f"{name}.png" for name in study.pictures]
        if not all(path.exists() for path in tables + pictures):
            return False
        words = mark(study_digest(self.root, study))
        return all(words in path.read_text("utf-8") for path in tables)

    def make_all(self, studies: dict[str, Study]) -> list[str]:
        """Return the names of those that failed. Small studies run side by side, and the others alone."""
        alone = [name for name, study in studies.items() if study.sweep or study.timed]
        small = sorted(studies.keys() - alone, key=lambda name: (-studies[name].minutes, name))
        with ThreadPoolExecutor(self.workers) as pool:
            made = list(pool.map(lambda name: self._make(name, studies[name]), small))
        made += [self._make(name, studies[name]) for name in alone]
        return [name for name, succeeded in zip(small + alone, made, strict=True) if not succeeded]

    def _make(self, name: str, study: Study) -> bool:
        log = self.out / f"{name}.log"
        _say(f"{name}: started; its output is in {log}")
        start = time.monotonic()
        try:
            digest = study_digest(self.root, study)
            folder = self._folder(name, study)
            self._run(study, folder, log)
            if digest != study_digest(self.root, study):
                raise StudyError(self._discard(folder))
            with self._writing:
                self._publish(study, folder, origin_line(self.root, study, digest, self.tiny))
        except (StudyError, OSError, SyntaxError) as error:
            _say(f"{name}: FAILED, since {error}")
            return False
        _say(f"{name}: made in {(time.monotonic() - start) / 60:.1f} minutes")
        return True

    def _folder(self, name: str, study: Study) -> Path:
        """A store cannot see edits to the package, so each state of the code has its own."""
        return self.out / (f"runs-{package_digest(self.root, study.unused)}" if study.sweep else name)

    def _discard(self, folder: Path) -> str:
        """Set aside results that may mix two states of the code, and return the reason."""
        aside = folder.rename(f"{folder}-mixed-{time.time_ns()}")
        return f"the code changed while it ran; its results are in {aside}"

    def _run(self, study: Study, folder: Path, log: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for path in _outputs(study, folder):
            path.unlink(missing_ok=True)
        command = [sys.executable, "-m", *shlex.split(study.command)]
        command += ["--out", str(folder / "report.json" if study.prints else folder)]
        command += ["--workers", str(self.workers)] if study.sweep else []
        command += shlex.split(study.tiny) if self.tiny else []
        environment = os.environ | ({} if study.gpu else _ONE_THREAD | {"CUDA_VISIBLE_DEVICES": ""})
        with log.open("w") as file:
            stdout = subprocess.PIPE if study.prints else file
            result = subprocess.run(command, cwd=self.root, env=environment, stdout=stdout, stderr=file)
        if study.prints:
            write_text(folder / f"{study.tables[0]}.md", result.stdout.decode())
        if result.returncode:
            raise StudyError(f"it ended with status {result.returncode}; see {log}")
        if absent := [path.name for path in _outputs(study, folder) if not path.exists()]:
            raise StudyError(f"it wrote no {absent[0]}; see {log}")

    def _publish(self, study: Study, folder: Path, origin: str) -> None:
        """The tables come last, since they mark the study as finished."""
        for name in study.pictures:
            _copy(folder / f"{name}.png", self.docs / "images" / f"{name}.png")
        if study.page and (folder / "pages" / study.page).exists():
            _copy(folder / "pages" / study.page, self.docs / study.page)
        for name in study.tables:
            table = (folder / f"{name}.md").read_text("utf-8")
            write_text(table_path(self.docs, name), f"{table.strip()}\n\n{origin}\n".lstrip())
        refresh_pages(self.docs)


def main(arguments: Sequence[str] | None = None, root: Path = ROOT, known: dict[str, Study] = STUDIES) -> int:
    """Return the exit status, which is 1 if a study failed."""
    options = _parse(arguments, known)
    maker = _maker(options, root)
    studies = {name: study for name, study in known.items() if name in (options.only or known)}
    if options.list:
        print(_listing(maker, studies))
        return 0
    refresh_pages(maker.docs)
    if options.pages:
        return 0
    due = {}
    for name, study in studies.items():
        if missing := study.lacks():
            _say(f"{name}: skipped, since it needs {' and '.join(missing)}")
        elif maker.is_current(study) and not options.again:
            _say(f"{name}: already made with this code")
        else:
            due[name] = study
    failed = maker.make_all(due)
    _say(f"Made {len(due) - len(failed)} of {len(due)} studies, for the manual in {maker.docs}")
    if failed:
        _say(f"Failed: {', '.join(failed)}")
    return int(bool(failed))


def _maker(options: argparse.Namespace, root: Path) -> Maker:
    """A smoke test works on a copy of the manual, so that its figures never reach the real one."""
    out = (options.out or root / "out" / "manual").resolve()
    docs = root / "docs"
    if options.tiny:
        out /= "tiny"
        if not (out / "docs").exists():
            shutil.copytree(docs, out / "docs", ignore=shutil.ignore_patterns("tables"))
        docs = out / "docs"
    return Maker(root, docs, out, options.workers, options.tiny)


def _listing(maker: Maker, studies: dict[str, Study]) -> str:
    rows = []
    due_minutes = 0.0
    for name, study in studies.items():
        if maker.is_current(study):
            state = "current"
        elif missing := study.lacks():
            state = f"needs {missing[0]}"
        else:
            state = "due"
            due_minutes += study.minutes
        rows.append((name, f"{study.minutes:g}", state, ", ".join(study.tables)))
    total = f"Those that are due take about {due_minutes:g} core-minutes."
    return markdown_table(("Study", "Core-minutes", "State", "Tables"), rows, total)


def _outputs(study: Study, folder: Path) -> Iterator[Path]:
    yield from (folder / f"{name}.md" for name in study.tables)
    yield from (folder / f"{name}.png" for name in study.pictures)


def _copy(source: Path, target: Path) -> None:
    with atomic_path(target) as scratch:
        shutil.copyfile(source, scratch)


def _say(text: str) -> None:
    print(f"{time.strftime('%H:%M:%S')}  {text}", flush=True)


def _parse(arguments: Sequence[str] | None, known: dict[str, Study]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m eval.manual", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=known, metavar="STUDY", help="default: all; --list names them")
    add("--list", action="store_true", help="show each study's cost and state, and run nothing")
    add("--pages", action="store_true", help="only copy docs/tables into the pages")
    add("--again", action="store_true", help="also run those that are current; a sweep reuses its runs")
    add("--tiny", action="store_true", help="a smoke test, which changes only a copy of the manual")
    add("--workers", type=int, default=os.cpu_count() or 1, metavar="N", help="default: one for each CPU")
    add("--out", type=Path, metavar="DIR", help="for runs and logs (default: out/manual)")
    options = parser.parse_args(arguments)
    if options.workers < 1:
        parser.error("--workers starts at 1")
    return options
