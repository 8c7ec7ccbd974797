"""The navsim command."""

import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from protocols import startup
from protocols.errors import InputError, NavsimError
from protocols.release import VERSION
from sim.cli import fly, processes, report, results, scenarios, studies, validation
from sim.words import printable_lines

JOBS = {
    "Describe a mission": ("init", "scenarios", "check"),
    "Fly it, and check its timing": ("run", "watch", "command"),
    "Size the power": ("plan", "sweep"),
    "Study a flight log or a finished run": ("filter", "report", "smooth", "replay", "export", "thin"),
    "Rehearse with hardware, one process at a time": ("gps", "ground", "keys"),
    "Fly what you rehearsed": ("build",),
    "Check navsim itself": ("reproduce",),
}


class _ByJob(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job, names in JOBS.items():
            with formatter.section(job):
                formatter.write_dl(
                    [(n.ljust(width), self.commands[n].get_short_help_str(200)) for n in names]
                )


app = typer.Typer(
    cls=_ByJob,
    help="Simulate a small satellite's GPS navigation: a receiver, a flight filter and a ground logger.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"navsim {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


for module in (fly, studies, report, results, validation, scenarios, processes):
    app.add_typer(module.app)


def main() -> None:
    startup.tune()
    try:
        try:
            fly.void_junit(sys.argv)
            app(prog_name="navsim")
        except BrokenPipeError:
            sys.exit(0)
        except MemoryError:
            raise InputError("ran out of memory: shorten the run, or cut its input files") from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise InputError(
                f"{where}{error.strerror or error}; check the path, its permissions and the free space"
            ) from None
    except NavsimError as error:
        print(printable_lines(f"navsim: {error}"), file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
