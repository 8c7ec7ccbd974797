"""Commands about scenarios: init, scenarios, check and build."""

from pathlib import Path
from typing import Annotated

import typer

from protocols.errors import InputError
from sim.cli import common
from sim.cli.common import AsJson, Force, Out, ScenarioName, Sets

app = typer.Typer()


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it; - for stdout.")] = Path(
        "scenario.toml"
    ),
    source: Annotated[
        str, typer.Option("--from", metavar="NAME", help="The bundled scenario to start from.")
    ] = "cubesat",
    force: Force = False,
) -> None:
    """Write a scenario to edit, with every key explained."""
    from sim.scenario.file import bundled_names
    from sim.scenario.template import template

    if source not in bundled_names():
        raise InputError(f"--from {source}: choose from {', '.join(bundled_names())}")
    if str(file) == "-":
        print(template(source), end="")
        return
    common.refuse_to_replace(file, force)
    file.write_text(template(source), encoding="utf-8")
    common.note(f"Wrote {file}. Edit it, then: navsim run {file}")


@app.command()
def scenarios(as_json: AsJson = False) -> None:
    """List the bundled scenarios."""
    from sim.scenario.file import BUNDLED, bundled_names, load_scenario

    found = [
        {"name": name, "description": load_scenario(BUNDLED / f"{name}.toml").description}
        for name in bundled_names()
    ]
    common.print_json({"scenarios": found}) if as_json else print(
        "\n".join(f"{one['name']:<12} {one['description']}" for one in found)
    )


@app.command()
def check(
    scenario: ScenarioName = "cubesat",
    sets: Sets = None,
    as_json: AsJson = False,
    flight_config: Annotated[
        bool, typer.Option("--flight-config", help="Print the file for `navsvc --config`.")
    ] = False,
) -> None:
    """Check a scenario and the files that it names, without flying it."""
    common.start()
    import structlog

    from protocols import gpstime
    from protocols.settings import format_duration
    from sim.receiver.bench import prepare
    from sim.scenario.file import to_toml, to_values

    loaded, about = common.scenario_from(scenario, sets), ""
    if loaded.log:
        from sim.harness.log_run import plan_log

        loaded = plan_log(loaded)[0].scenario
    elif not loaded.hardware:
        bench = prepare(loaded)
        loaded, on_ns = bench.scenario, sum(end - begin for begin, end in bench.windows)
        share = f"on {on_ns / (bench.end_ns - bench.start_ns):.1%} of the time"
        share = "in closed loop" if loaded.schedule.error_bound_m else share
        flown = own.file.name if (own := loaded.own_filter) else f"the {loaded.filter.preset} filter"
        about = (
            f": {format_duration(loaded.duration or 0)} from {gpstime.iso(bench.start_ns, 'UTC')} UTC, "
            f"{len(bench.cycles):,} cycles of {flown}, "
            f"the {loaded.receiver.preset} receiver {share}"
        )
    for text in loaded.idle_warnings():
        structlog.get_logger().warning(text)
    if flight_config:
        print(to_toml(loaded.flight_config()), end="")
    elif as_json:
        common.print_json({"valid": True, "scenario": to_values(loaded)})
    else:
        print(f"{scenario} is valid{about}")


@app.command()
def build(
    scenario: ScenarioName = "cubesat",
    target: Annotated[
        str, typer.Option(metavar="NAME", help="host, cortex-m4, cortex-m7 or aarch64.")
    ] = "host",
    out: Out = None,
    sets: Sets = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Write the scenario's filter as a static C library for a flight processor."""
    common.start()
    from sim.analysis.fitting import sizes_line
    from sim.folders import default_folder
    from sim.harness.build import build

    loaded = common.scenario_from(scenario, sets)
    about = build(loaded, target, folder := out or default_folder("library"), force)
    common.print_json(about) if as_json else print(f"A library for {target}: {sizes_line(about)}")
    if loaded.navigation:
        common.note("The library is navsim's filter, and not the one in [navigation]")
    if loaded.stations:
        common.note("The library takes fixes only, so the scenario's ground stations are left out")
    common.note(f"Results are in {folder}")
