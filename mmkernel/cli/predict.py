"""``mmkernel predict``: the expected reward at new contexts, given a log and fitted parameters."""

from pathlib import Path
from typing import Annotated

import typer

from mmkernel.cli import reading
from mmkernel.cli.fit import check_output


def predict(
    query: Annotated[Path, typer.Argument(help="Rows like the log's; they need no reward.")],
    log: Annotated[Path, typer.Option(metavar="FILE", help="The measurements to predict from.")],
    params: Annotated[Path, typer.Option(metavar="PARAMS.json", help="From mmkernel fit.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The query, with columns mean and std.")],
    stations: reading.Stations = None,
    column: reading.Columns = None,
    unit: reading.Units = None,
    carrier_ghz: reading.Carrier = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    date_order: reading.DateOrder = None,
    sheet: reading.Sheet = None,
    with_noise: Annotated[
        bool, typer.Option("--with-noise", help="Make std that of one measurement, not of its expectation.")
    ] = False,
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
) -> None:
    """Add the predicted reward and its standard deviation to each row of a query."""
    from mmkernel import fitting
    from mmkernel.devices import resolve_device
    from mmkernel.logs import write_csv

    check_output(out, [query, log, params, stations])
    fitted, where = fitting.load_params(params), resolve_device(device)
    reader = reading.Reader(stations, column, unit, carrier_ghz, encoding, decimal, date_order, sheet)
    rows = reader.log(log, fitted.frame)
    asked = reader.query(query, rows)
    names = asked.station_names
    result = fitting.predict(
        fitted, rows.contexts, rows.rewards, asked.contexts, station_names=names, device=where
    )
    std = (result.std**2 + fitted.noise) ** 0.5 if with_noise else result.std
    write_csv(out, asked.with_columns(mean=result.mean, std=std))
    for notice in result.notices:
        reading.say(f"Note: {notice}")
    meaning = "one measurement" if with_noise else "the expected reward (--with-noise: of one measurement)"
    reading.say(f"Wrote {out}; std is that of {meaning}")
