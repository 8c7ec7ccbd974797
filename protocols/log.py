"""structlog set-up shared by every process: readable lines on stderr, or JSON on request."""

import logging
import os
import sys
from collections.abc import MutableMapping
from typing import Any

import structlog

FORMAT_VARIABLE = "NAVSIM_LOG_FORMAT"
LEVEL_VARIABLE = "NAVSIM_LOG_LEVEL"


def is_json() -> bool:
    return os.environ.get(FORMAT_VARIABLE) == "json"


def _as_text(_: object, __: str, entry: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    """A file's or a peer's words must not command the terminal."""
    entry["event"] = "".join(one if one.isprintable() else " " for one in str(entry["event"]))
    return entry


def configure(process: str, *, json: bool = False, verbose: bool = False) -> None:
    """Send logs to stderr. The choices go into the environment, so child processes inherit them."""
    if json:
        os.environ[FORMAT_VARIABLE] = "json"
    if verbose:
        os.environ[LEVEL_VARIABLE] = "info"
    as_json = is_json()
    level = logging.INFO if as_json or os.environ.get(LEVEL_VARIABLE) == "info" else logging.WARNING
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            _as_text,
            structlog.processors.TimeStamper(fmt="iso" if as_json else "%H:%M:%S"),
            structlog.processors.JSONRenderer()
            if as_json
            else structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), pad_level=False),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
    structlog.contextvars.bind_contextvars(process=process)
