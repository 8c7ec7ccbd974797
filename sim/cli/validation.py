"""Commands that check the estimator after the fact: smooth and reproduce."""

import math
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from sim.cli import common
from sim.cli.common import AsJson, RunFolder, Sets, print_table
from sim.words import number

app = typer.Typer()


def _print_smoothed(result: dict[str, Any]) -> None:
    names, rows = ("filter", "smoother"), [["", "Filter", "Smoother"]]
    if all(name in result for name in names):
        from sim.analysis.scoring import STATISTICS

        figures = [(f"Position error, {key}, m", "position_error_m", key) for key in STATISTICS]
        figures.append(("Velocity error, rms, m/s", "velocity_error_mps", "rms"))
        figures.append(("NEES (ideal 3)", "consistency", "nees_position"))
        rows += [[label, *(number(result[name][of][key]) for name in names)] for label, of, key in figures]
        rows.append(
            ["Within 3 sigma", *(f"{result[name]['consistency']['within_3sigma']:.1%}" for name in names)]
        )
    if initial := result.get("initial_state"):
        states = [initial[name] for name in names]
        rows.append(
            ["Initial position sigma, m", *(number(math.hypot(*one["position_sigma_m"])) for one in states)]
        )
        if "position_error_m" in states[0]:
            rows.append(["Initial position error, m", *(number(one["position_error_m"]) for one in states)])
    print_table(rows)


@app.command()
def smooth(folder: RunFolder, sets: Sets = None, as_json: AsJson = False) -> None:
    """Estimate a run's orbit from all of its measurements, later ones too; writes DIR/smoothed.csv."""
    common.start()
    from sim.harness import smooth_run

    result = smooth_run.smooth(folder, sets or ())
    common.print_json(result) if as_json else _print_smoothed(result)
    common.note(f"Wrote {result['cycles']:,} cycles to {folder / smooth_run.TABLE}")


def _print_rows(rows: list[dict[str, Any]]) -> None:
    def remark(row: dict[str, Any]) -> str:
        if row["agrees"] is not None:
            return f"{'agrees:' if row['agrees'] else 'DIFFERS: not'} {row['tolerance']}"
        verb = "meets" if row["meets_target"] else "MISSES"
        return f"{verb} our target ({row['target']})" if row["target"] else ""

    def heading(row: dict[str, Any]) -> str:
        counted = row["agrees"] is not None
        return f"{row['study']}, {'reported results' if counted else 'not counted'}: {row['input']}"

    studies = [row["study"] for row in rows]
    rows = sorted(rows, key=lambda row: (studies.index(row["study"]), row["agrees"] is None))
    for at, (title, group) in enumerate(groupby(rows, heading)):
        print(f"{chr(10) * bool(at)}{title}")
        table = [["", "Published", "Ours", ""]]
        for row in group:
            published = "" if row["published"] is None else f"{row['published']:,.10g}"
            spread = " ({} to {})".format(*map(number, row["ours_range"])) if row["ours_range"] else ""
            label = f"  {row['quantity']}" + (f", {row['unit']}" if row["unit"] else "")
            table.append([label, published, number(row["ours"]) + spread, remark(row)])
        print_table(table)


def _tally(rows: list[dict[str, Any]]) -> list[str]:
    from sim.studies.published.rows import STAND_IN

    lines, results = [], [row for row in rows if row["agrees"] is not None]
    for (study, tolerance), group in groupby(results, lambda row: (row["study"], row["tolerance"])):
        own = list(group)
        caveat = f", on a {STAND_IN}" * own[0]["input"].startswith(STAND_IN)
        lines.append(f"{study}: {sum(row['agrees'] for row in own)} of {len(own)} {tolerance}{caveat}")
    if results:
        lines.append(f"{sum(row['agrees'] for row in results)} of {len(results)} reported results agree")
    if checks := [row["meets_target"] for row in rows if row["target"]]:
        lines.append(f"Not counted: {checks.count(False)} of {len(checks)} other checks missed")
    return lines


@app.command()
def reproduce(
    study: Annotated[
        str | None,
        typer.Argument(metavar="[STUDY]", help="wesam, pandit, tudelft, lepine or wiktor; left out, all."),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The studies' public data; without it, simulated stand-ins."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes; by default one a core.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run five published studies on the one estimator, and print their figures beside ours."""
    common.start()
    from sim.studies.published.catalogue import reproduce

    rows = [row.as_json() for row in reproduce(study, data, workers, common.note)]
    common.print_json({"rows": rows}) if as_json else _print_rows(rows)
    for line in (*_tally(rows), "See docs/reference/validation.md"):
        common.note(line)
