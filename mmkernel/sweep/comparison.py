"""A sweep's results for a paper: means over seeds, paired differences and figures."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console, ConsoleOptions, RenderableType
from rich.text import Text

from mmkernel.basics import check_choice
from mmkernel.io import PathLike, printable
from mmkernel.report import COLUMNS, file_stems
from mmkernel.sweep.cells import Cell
from mmkernel.sweep.charts import Chart, plan_charts
from mmkernel.sweep.samples import Sample, describe, differences_from, gather
from mmkernel.sweep.store import Store
from mmkernel.sweep.tables import data_frame, terminal_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_USUAL_MEASURES = (
    "mean_rate_bps",
    "geometric_mean_rate_bps",
    "p5_rate_bps",
    "starved_share",
    "cumulative_regret",
    "handover_rate",
)
_OF_A_MAP = "Map data © OpenStreetMap contributors."
_OF_A_LOG = "All seeds play the same log, so intervals show only the policies' draws and measurement errors."
_NAME_LETTERS = 100  # of a figure's file, which leaves room within the 255 bytes that file systems allow


class Comparison:
    """The policies of a sweep side by side, over the cells that are finished when a method is called.

    Intervals are Student's, at 95%, over seeds. ``rich.print(comparison)`` shows the command's tables.

    Args:
        cells: from :func:`plan_cells`.
        store: holds their results.
        baseline: the label of the policy that is subtracted from each other one, seed by seed.
        measures: keys of a policy's summary. Default: the mean, geometric mean and 5th percentile of the
            rate, the starved share, the regret and the share of handovers.
    """

    def __init__(
        self,
        cells: Iterable[Cell],
        store: Store,
        *,
        baseline: str | None = None,
        measures: Sequence[str] | None = None,
    ) -> None:
        self._cells = list(cells)
        self._store = store
        self._policies = list(dict.fromkeys(cell.label for cell in self._cells))
        if baseline is not None:
            check_choice("baseline", baseline, self._policies)
        self._baseline = baseline
        origins = (_OF_A_LOG if cell.world["channel_log"]["file"] else _OF_A_MAP for cell in self._cells)
        self._origin = " ".join(dict.fromkeys(origins))
        known = {column.key: column for column in COLUMNS}
        keys = [measures] if isinstance(measures, str) else measures or _USUAL_MEASURES
        for key in keys:
            check_choice("measure", key, known)
        self._measures = [known[key] for key in dict.fromkeys(keys)]

    def means(self) -> "pd.DataFrame":
        """Return a row for each policy, point of the grid and measure, in the summary's units.

        After the settings come ``measure``, ``seeds``, ``mean``, and the interval's ``low`` and ``high``,
        which are NaN for one seed. A swept option has a column such as ``policy.alpha``.
        """
        return data_frame(self._samples(), self._measures)

    def differences(self) -> "pd.DataFrame":
        """Return the same for each other policy minus the baseline. It has no rows without a baseline."""
        return data_frame(self._differences(self._samples()), self._measures)

    def figures(self) -> dict[str, "Figure"]:
        """Return matplotlib figures by name: the means, and the differences, against each swept setting."""
        from mmkernel.sweep.figures import draw_chart

        samples = self._samples()
        names = []
        figures = []
        for chart in plan_charts(samples):
            names.append(_name(chart))
            figures.append(draw_chart(chart, self._measures, self._policies, self._origin))
        for chart in plan_charts(self._differences(samples)):
            names.append(f"{_name(chart)}-difference")
            figures.append(draw_chart(chart, self._measures, self._policies, self._origin, self._baseline))
        return dict(zip(file_stems(names, _NAME_LETTERS), figures, strict=True))

    def save(self, folder: PathLike) -> list[Path]:
        """Write ``means.csv``, ``differences.csv`` and each figure as PNG and PDF, and return the paths."""
        from mmkernel.logs import write_csv
        from mmkernel.report import save_figure

        tables = {Path(folder, "means.csv"): self.means()}
        if self._baseline is not None:
            tables[Path(folder, "differences.csv")] = self.differences().assign(baseline=self._baseline)
        for path, table in tables.items():
            write_csv(path, table)
        written = list(tables)
        for name, figure in self.figures().items():
            written += save_figure(figure, Path(folder), name)
        return written

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[RenderableType]:
        samples = self._samples()
        caption = f"Means over seeds, ± their 95% intervals from two seeds on.\n{self._origin}"
        yield terminal_table(console, samples, self._measures, caption)
        if self._baseline is None:
            return
        baseline = printable(self._baseline)
        differences = self._differences(samples)
        if not differences:
            yield Text(
                f"\nNo other policy has a result with the seed, settings and version of one of {baseline}."
            )
            return
        caption = f"Each policy minus {baseline}, paired by seed. Shares differ by percentage points."
        yield ""
        yield terminal_table(console, differences, self._measures, caption, signed=True)

    def _samples(self) -> list[Sample]:
        return gather(self._cells, self._store)

    def _differences(self, samples: list[Sample]) -> list[Sample]:
        return [] if self._baseline is None else list(differences_from(self._baseline, samples))


def _name(chart: Chart) -> str:
    return "-".join([chart.setting, *describe(chart.held)]).replace(" = ", "=")
