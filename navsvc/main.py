"""The navsvc command."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from protocols import startup
from protocols.address import DEFAULT_BAUD, GPS_ADDRESS, GROUND_ADDRESS
from protocols.errors import InputError, NavsimError

if TYPE_CHECKING:
    from navsvc.settings import FlightConfig


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="navsvc", description="The flight service: one process of navsim.")
    add = parser.add_argument
    add("--gps", metavar="ADDRESS", help=f"the emulator (default {GPS_ADDRESS}; none with --receiver)")
    add("--ground", metavar="ADDRESS", default=GROUND_ADDRESS, help="the logger (default %(default)s)")
    add(
        "--config",
        metavar="FILE",
        type=Path,
        help="settings in place of the emulator's; see `navsim check --flight-config`",
    )
    add("--receiver", metavar="PORT", help="read fixes from a serial device or tcp://HOST:PORT")
    add("--baud", type=int, default=DEFAULT_BAUD, help="of the serial device (default %(default)s)")
    add("--speed", type=float, default=1.0, help="how much faster than real time a replayed receiver runs")
    add("--checkpoint", metavar="FILE", type=Path, help="keep the estimate here, and resume from it")
    add("--filter", metavar="FILE", type=Path, help="a Python file with your own filter, in place of ours")
    add("--filter-options", metavar="JSON", type=json.loads, default={}, help="its keyword arguments")
    add("--keys", metavar="DIR", type=Path, help="CURVE keys from `navsim keys`")
    add("--log-json", action="store_true", help="log as JSON lines")
    add("--verbose", "-v", action="store_true", help="log every event")
    add("--ledger", type=Path, help=argparse.SUPPRESS)
    return parser


def _read_config(path: Path) -> "FlightConfig":
    from navsvc.settings import FlightConfig
    from protocols.settings import read_toml, validate

    return validate(FlightConfig, read_toml(path, str(path)), str(path), path.parent)


def _serve(args: argparse.Namespace) -> None:
    from protocols import links, log
    from protocols.lifetime import Lifetime

    lifetime = Lifetime()
    log.configure("nav", json=args.log_json, verbose=args.verbose)
    from navsvc.jit import announce_compiling

    if not args.filter:
        announce_compiling()
    from navsvc.plugins import Plugin
    from navsvc.service import Service, ServiceOptions

    if not 0 < args.speed <= 1e6:
        raise InputError(f"--speed {args.speed} must be above 0")
    if args.checkpoint and not args.checkpoint.absolute().parent.is_dir():
        raise InputError(f"--checkpoint {args.checkpoint}: its folder does not exist; create it")
    options = ServiceOptions(
        gps=args.gps or (None if args.receiver else GPS_ADDRESS),
        ground=args.ground,
        config=_read_config(args.config) if args.config else None,
        speed=args.speed,
        checkpoint=args.checkpoint,
        ledger=args.ledger,
        security=links.Security(args.keys),
        own=args.filter and Plugin(args.filter.resolve(), args.filter_options),
    )
    if args.receiver:
        from navsvc.receiver_link import ReceiverLink

        options.receiver = ReceiverLink(args.receiver, args.baud)
    Service(options, lifetime).run()


def main() -> None:
    startup.tune()
    try:
        _serve(_parser().parse_args())
    except NavsimError as error:
        print(f"navsvc: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
