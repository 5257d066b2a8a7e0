"""``mmkernel predict``: the expected reward at new contexts, given a log and fitted parameters."""

from pathlib import Path
from typing import Annotated

import typer

from mmkernel.cli import reading
from mmkernel.cli.fit import check_output


@reading.with_reader
def predict(
    query: Annotated[Path, typer.Argument(help="Rows like the log's; they need no reward.")],
    log: Annotated[
        list[Path], typer.Option(metavar="FILE", help="The measurements to predict from. Repeatable.")
    ],
    params: Annotated[Path, typer.Option(metavar="PARAMS.json", help="From mmkernel fit.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The query, with columns mean and std.")],
    reader: reading.Reader,
    with_noise: Annotated[
        bool, typer.Option("--with-noise", help="Make std that of one measurement, not of its expectation.")
    ] = False,
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
    covariate: reading.CovariateValues = None,
    censoring: reading.Censoring = None,
) -> None:
    """Add the predicted reward and its standard deviation to each row of a query."""
    from mmkernel import fitting
    from mmkernel.basics import resolve_device
    from mmkernel.logs import write_csv

    check_output(out, [query, *log, params, *reader.files])
    fitted, where = fitting.load_params(params), resolve_device(device)
    rows = reader.log(log, fitted.frame)
    asked = reader.query(query, rows)
    result = fitting.predict_log(
        fitted, rows, asked, device=where, covariates=reading.covariate_values(covariate), censoring=censoring
    )
    std = (result.std**2 + result.noise) ** 0.5 if with_noise else result.std
    write_csv(out, asked.with_columns(mean=result.mean, std=std))
    for notice in result.notices:
        reading.say(f"Note: {notice}")
    meaning = "one measurement" if with_noise else "the expected reward (--with-noise: of one measurement)"
    reading.say(f"Wrote {out}; std is that of {meaning}")
