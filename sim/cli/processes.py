"""Commands for one process at a time, and for talking to a running bench: gps, ground, keys and command."""

import pickle
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from protocols.address import GPS_ADDRESS, GROUND_ADDRESS
from protocols.errors import InputError
from sim.cli import common
from sim.cli.common import (
    AllowRemote,
    AsJson,
    DurationText,
    Force,
    Keys,
    LogJson,
    Out,
    Paused,
    ScenarioName,
    Seed,
    Sets,
    Speed,
    Verbose,
)
from sim.folders import ENDED, SCENARIO, default_folder

app = typer.Typer()
Bind = Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")]
State = Annotated[Path | None, typer.Option(hidden=True)]
Bench = Annotated[
    str,
    typer.Argument(metavar="DIR|ADDRESS", help="The folder of a run in progress, or its logger's address."),
]
Triple = Annotated[tuple[float, float, float] | None, typer.Option(metavar="X Y Z")]


@app.command()
def gps(
    scenario: ScenarioName = "cubesat",
    bind: Bind = GPS_ADDRESS,
    ground: Annotated[str, typer.Option(metavar="ADDRESS", help="The logger.")] = GROUND_ADDRESS,
    speed: Speed = None,
    duration: DurationText = None,
    seed: Seed = None,
    sets: Sets = None,
    keys: Keys = None,
    allow_remote: AllowRemote = False,
    log_json: LogJson = False,
    verbose: Verbose = False,
    state: State = None,
    paused: Paused = False,
) -> None:
    """Run the GPS emulator alone. It waits for the other two, and tells them the scenario."""
    common.start("gps", log_json, verbose or not state)
    from protocols import links
    from sim.receiver.bench import prepare
    from sim.receiver.process import EmulatorOptions, EmulatorProcess
    from sim.scenario.file import from_toml, to_toml

    security = links.Security(keys, allow_remote)
    links.check_bind(bind, security)
    if state:
        bench = pickle.loads((state / "bench.pickle").read_bytes())
        # An operator may have injected faults before this emulator was restarted.
        if (text := (state / SCENARIO).read_text(encoding="utf-8")) != to_toml(bench.scenario):
            bench = replace(bench, scenario=from_toml(text, SCENARIO))
    else:
        loaded = common.scenario_from(scenario, sets, duration, seed)
        if loaded.log or loaded.hardware:
            raise InputError(
                f"{scenario} replaces the emulator with a log or a real receiver: use `navsim run`"
            )
        bench = prepare(loaded)
    EmulatorProcess(
        bench,
        EmulatorOptions(bind, ground, common.speed_from(speed, bench.scenario), security, state, paused),
    ).run()


@app.command()
def ground(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="Needed only when there is no emulator to send it."),
    ] = None,
    bind: Bind = GROUND_ADDRESS,
    out: Out = None,
    force: Force = False,
    as_json: AsJson = False,
    keys: Keys = None,
    allow_remote: AllowRemote = False,
    log_json: LogJson = False,
    verbose: Verbose = False,
    state: State = None,
) -> None:
    """Run the ground logger alone. It records until the others finish, then writes the summary."""
    common.start("ground", log_json, verbose or not state)
    from protocols import links
    from sim.ground.process import GroundProcess

    security = links.Security(keys, allow_remote)
    links.check_bind(bind, security)
    if state and out:
        given = common.scenario_from(str(state / SCENARIO), None)
        (process := GroundProcess(bind, out, given, security, state / "ground.ledger")).run()
        if process.saw_the_end:
            (state / ENDED).touch()
        return
    from sim.cli.fly import present
    from sim.harness.run import RunOptions, run_logger

    loaded = common.scenario_from(scenario, None) if scenario else None
    folder = out or default_folder("run")
    summary = run_logger(bind, folder, loaded, RunOptions(force=force, security=security))
    present(summary, as_json, None)
    common.note(f"Results are in {folder}")
    raise typer.Exit(0 if summary["budget"]["passed"] else 1)


@app.command("keys")
def make_keys(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Make the CURVE keys that encrypt links between machines."""
    from protocols import links

    links.make_keys(folder)
    common.note(
        f"Wrote keys to {folder}. Pass --keys {folder} to each process. A machine that runs only the flight "
        "service or `navsim watch` needs only client.key_secret and server.key."
    )


@app.command()
def command(
    bench: Bench,
    action: Annotated[
        str,
        typer.Argument(
            metavar="ACTION",
            help="pause, resume, step, speed or inject; or, reset, upload-state or announce-burn.",
        ),
    ],
    time: Annotated[
        str | None,
        typer.Option(metavar="ISO", help='Of the state or the burn\'s start: UTC, or followed by "GPS".'),
    ] = None,
    position_m: Triple = None,
    velocity_mps: Triple = None,
    position_sigma_m: float = 100.0,
    velocity_sigma_mps: float = 0.1,
    delta_v_mps: Annotated[tuple[float, float, float] | None, typer.Option(metavar="R T N")] = None,
    duration_s: float = 10.0,
    keys: Keys = None,
    as_json: AsJson = False,
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[WORDS]...",
            help="As in `speed 10`, `inject outage 5min` or `inject loss probability=0.2`.",
        ),
    ] = None,
    cycles: Annotated[int | None, typer.Option(metavar="N", help="How many to step; by default one.")] = None,
) -> None:
    """Control a run in progress, or command its flight service. States are Earth-fixed."""
    from pydantic import ValidationError

    from protocols.gpstime import iso
    from protocols.links import Security
    from protocols.messages import Command
    from protocols.settings import parse_instant
    from sim.ground import live
    from sim.ground.operator import Operator, logger_address

    if cycles is not None and action != "step":
        raise InputError("--cycles is for step: leave it out")
    if action in live.ACTIONS:
        control = live.parse_control(action, [*(words or ()), *[str(cycles)] * (cycles is not None)])
        with live.LiveRun(bench, keys=keys, wait_s=0) as run:
            ack = run.send(control)
        if as_json:
            common.print_json(ack.model_dump(include={"accepted", "reason", "time_ns"}))
        common.note(ack.reason.capitalize() or f"Done; the next cycle is at {iso(ack.time_ns)} GPS")
        return
    if action.replace("_", "-") not in (orders := ("reset", "upload-state", "announce-burn")):
        raise InputError(f"{action} is no action: choose from {', '.join(live.ACTIONS + orders)}")
    if words:
        raise InputError(f"{action} has no use for {words[0]!r}: remove it")
    if action != "reset" and not time:
        raise InputError(f"{action} needs --time")
    try:
        order = Command(
            time_ns=parse_instant(time) if time else 0,
            action=action.replace("-", "_"),
            position_m=position_m,
            velocity_mps=velocity_mps,
            position_sigma_m=position_sigma_m,
            velocity_sigma_mps=velocity_sigma_mps,
            delta_v_mps=delta_v_mps,
            duration_s=duration_s,
        )
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            " ".join([*map(str, problem["loc"][:1]), problem["msg"].removeprefix("Value error, ")])
        ) from None
    ack = Operator(logger_address(bench), Security(keys)).command(order)
    if as_json:
        common.print_json(ack.model_dump(include={"accepted", "reason", "time_ns"}))
    if not ack.accepted:
        raise InputError(f"the flight service refused: {ack.reason}")
    common.note(f"Queued: {ack.reason}" if ack.reason else "Accepted")
