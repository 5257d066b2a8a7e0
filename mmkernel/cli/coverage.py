"""``mmkernel coverage``: a map of the expected reward, its uncertainty and the best station."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from mmkernel.basics import progress_bar
from mmkernel.cli import reading
from mmkernel.cli.fit import check_output
from mmkernel.errors import InputError


@reading.with_reader
def coverage(
    reader: reading.Reader,
    log: Annotated[list[Path], Option(metavar="FILE", help="The measurements to predict from. Repeatable.")],
    params: Annotated[Path, Option(metavar="PARAMS.json", help="From mmkernel fit.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the pictures, the page and the data.")],
    cell_m: Annotated[float, Option(metavar="M", help="The side of a cell, in metres.")] = 10.0,
    map_: Annotated[
        str | None,
        Option(
            "--map", metavar="FILE", help="Streets to draw: an .osm, .osm.bz2 or .osm.pbf file, or helsinki."
        ),
    ] = None,
    reach_m: Annotated[
        float | None,
        Option(
            metavar="M",
            help="How far from its own measurements a station is mapped. "
            "Default: 8% of the log's diagonal up to 200 m, or more if the measurements are sparse.",
        ),
    ] = None,
    area: Annotated[
        str | None, Option(metavar="W,S,E,N", help="Map only this box, in the log's coordinates.")
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="STATION", help="Map only this station. Repeatable.")
    ] = None,
    speed_kmh: Annotated[float, Option(metavar="KMH", help="The speed that the map is for.")] = 0.0,
    heading_deg: Annotated[float, Option(metavar="DEG", help="Its direction, clockwise from north.")] = 0.0,
    count: Annotated[
        float | None, Option(metavar="N", help="Users at each station. Default: the log's median.")
    ] = None,
    crs: Annotated[
        str | None,
        Option(metavar="EPSG:N", help="The projection of a log in metres, for GIS files and --map."),
    ] = None,
    device: Annotated[str, Option(metavar="D", help="auto, cpu or cuda.")] = "auto",
    threshold: Annotated[
        list[float] | None,
        Option(
            metavar="VALUE",
            help="Report the shares of the area and the route that reach this reward, "
            "and map the probability of reaching it. Repeatable.",
        ),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report as one JSON object.")] = False,
    covariate: reading.CovariateValues = None,
    censoring: reading.Censoring = None,
) -> None:
    """Map the expected reward, its uncertainty and the best station over the area of a log."""
    from mmkernel.basics import resolve_device
    from mmkernel.coverage import FILES, coverage_map
    from mmkernel.fitting import load_params

    for name in FILES:
        check_output(out / name, [*log, params, *reader.files])
    edges, fitted, where = _edges(area), load_params(params), resolve_device(device)
    rows = reader.log(log, fitted.frame)
    with progress_bar("Predicting", reading.say) as progress:
        result = coverage_map(
            fitted,
            rows,
            cell_m=cell_m,
            reach_m=reach_m,
            area=edges,
            only=only,
            speed_kmh=speed_kmh,
            heading_deg=heading_deg,
            count=count,
            streets=map_,
            crs=crs,
            device=where,
            progress=progress,
            thresholds=threshold or (),
            covariates=reading.covariate_values(covariate),
            censoring=censoring,
        )
    written = result.save(out)
    for notice in result.notices:
        reading.say(f"Note: {notice}")
    report = result.describe()
    reading.say(f"Mapped {report['cells']:,} cells of {cell_m:g} m, up to {result.reach_m:g} m from the data")
    reading.say(result.assumption)
    if as_json:
        report |= {"log": rows.describe(), "files": list(map(str, written))}
        echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        _print_shares(report)
    reading.say(f"Wrote {', '.join(map(str, written))}")


def _print_shares(report: dict[str, Any]) -> None:
    from mmkernel.coverage import spell_shares

    lines = {"No service": report["no_service"]} if report["no_service"]["cells"] else {}
    lines |= {f"At least {own['value']:,.10g} {report['unit']}".rstrip(): own for own in report["thresholds"]}
    for what, own in lines.items():
        echo(f"{what}: {spell_shares(own['area_share'], own['route_share'])}")


def _edges(area: str | None) -> list[float] | None:
    try:
        return None if area is None else [float(edge) for edge in area.split(",")]
    except ValueError:
        raise InputError(f"--area takes west,south,east,north, got {area!r}") from None
