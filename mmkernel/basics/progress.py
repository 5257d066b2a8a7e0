"""Reports of how far long work has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int, int], None]
"""Takes the work done and its total."""


@contextmanager
def progress_bar(description: str, say: Callable[[str], None] | None = None) -> Iterator[Callable[..., None]]:
    """A :data:`Progress` that draws a bar on standard error, and takes a new description as a third argument.

    It vanishes at the end of the block. Without a terminal, ``say`` gets a line for each quarter instead.
    """
    from rich import console, markup, progress

    screen, quarters = console.Console(stderr=True), set()
    with progress.Progress(console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task(description, total=None)

        def show(done: int, total: int, description: str = description) -> None:
            bar.update(task, completed=done, total=total, description=markup.escape(description))
            if say and not screen.is_terminal and done < total and 4 * done // total not in quarters:
                quarters.add(4 * done // total)
                say(f"{description}: {done:,} of {total:,}")

        yield show
