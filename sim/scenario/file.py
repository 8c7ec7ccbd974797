"""Scenarios as TOML: bundled ones, users' files, `--set` overrides, and writing a resolved one."""

import copy
import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import structlog
import tomli_w

from protocols.errors import InputError
from protocols.settings import Settings, check_key, keys, read_toml, table_model, unknown_key, validate
from protocols.settings import parse_toml as parse_toml
from protocols.values import Place
from sim.folders.owned import scenario_file
from sim.scenario import Scenario, keeps_constant_air
from sim.scenario.orbit import ORBIT_FORMS

BUNDLED = Path(__file__).parent / "bundled"
DEFAULT = "cubesat"
_PATH_KEYS = (
    "file",
    "gravity_file",
    "density_file",
    "attitude_file",
    "simulator",
    "almanac",
    "link",
    "folder",
    "truth",
    "tle",
    "ephemeris",
)
_PERIODIC = ("on", "off", "every_orbits", "offset", "startup")
# Setting a key of one group takes out the keys of its rivals, which it could not stand beside.
_RIVALS: dict[str, list[list[tuple[str, ...]]]] = {
    "orbit": [
        list(ORBIT_FORMS.values()),
        [("altitude_km",), ("semi_major_axis_km",)],
        [("inclination_deg",), ("sun_synchronous",)],
        [("raan_deg",), ("ltan",)],
    ],
    "schedule": [[_PERIODIC, ("windows",), ("file",)], [("off",), ("every_orbits",)]],
    "truth": [[("weather",), ("density_file",)]],
    "navigation": [[("command",), ("endpoint",), ("file", "options")]],
}

Overrides = Mapping[str, Any] | Iterable[str]
"""Dotted keys with their values, or texts of the form KEY=VALUE. None, or "KEY=", removes a key."""


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def locate(name: str | Path) -> Path:
    """The file that a SCENARIO argument stands for. A run's folder stands for its scenario."""
    path = Path(name)
    if not path.is_file() and str(name) in bundled_names():
        return BUNDLED / f"{name}.toml"
    if scenario_file(path).is_file():
        return scenario_file(path)
    if not path.exists():
        near = difflib.get_close_matches(str(name), bundled_names(), 1)
        hint = f"did you mean {near[0]}?" if near else "`navsim scenarios` lists those"
        raise InputError(f"{name} is neither a file nor a bundled scenario: {hint}")
    return path


def inputs(name: str | Path, scenarios: Iterable[Scenario]) -> set[Path]:
    """The file that a SCENARIO argument stands for, if any, and those that its scenarios name."""
    given = {locate(name)} if name and Path(name).exists() else set()
    return given.union(*(scenario.files() for scenario in scenarios))


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it reads as such, else plain text."""
    try:
        return parse_toml(f"value = {text}", "")["value"]
    except InputError:
        return text.strip() or None


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return dict(overrides)
    result = {}
    for text in overrides:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {text}: write KEY=VALUE, such as --set filter.gravity_degree=40")
        result[key.strip()] = parse_value(value)
    return result


def _make_way(values: dict[str, Any], table: str, key: str, value: object) -> None:
    """Clear what an override replaces."""
    section = values[table]
    for groups in _RIVALS.get(table, []):
        if any(key in group for group in groups):
            for rival in (rival for group in groups if key not in group for rival in group):
                section.pop(rival, None)
    if table == "orbit" and key in ("file", "tle"):
        section.pop("start", None)
    if key in ("simulator", "attitude_file") and isinstance(values.get("receiver"), dict):
        values["receiver"].pop("antenna", None)
    if (
        (table, key) == ("serial", "model")
        and not section.get(key)
        and section.get("protocol") == "novatel-ascii"
    ):
        del section["protocol"]  # the default of a port without a model, as a resolved scenario spells it out
    model = table_model(Scenario.model_fields[table].annotation) if table in Scenario.model_fields else None
    if key == "preset" and model and model.presets and section.get(key) != value:
        # A resolved scenario spells out its preset's values, which would otherwise outvote the new one.
        old = validate(model, {key: section[key]} if key in section else {}, table).model_dump(mode="json")
        if all(name in section for name, default in old.items() if default is not None):
            for name in [name for name in section if section[name] == old.get(name)]:
                del section[name]


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    place: Any = values
    named = ".".join(part for part in (*parents, last) if not part.isdecimal())
    if (
        value is None
        and named not in keys(Scenario)
        and not re.match(r"(log\.truth_)?table\.columns\.|\w+\.options\.", named)
    ):
        raise InputError(f"--set {key}=: {unknown_key(Scenario, named)}")
    try:
        for part in parents:
            if isinstance(place, list):
                place = place[int(part)]
            else:
                place = place.get(part, {}) if value is None else place.setdefault(part, {})
        if isinstance(place, list):
            place[int(last)] = value
        elif value is None:
            place.pop(last, None)
        else:
            place[last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise InputError(
            f"--set {key}: there is no such place; entries of a list count from 0, as in faults.0.at"
        ) from None


def _from_here(key: str, value: Any) -> Any:
    """Paths in overrides are relative to the current folder, not to the scenario."""
    name = key.rpartition(".")[2]
    if (
        name not in _PATH_KEYS
        or key == "orbit.tle"
        or key.startswith("faults")
        or "." not in key
        or ".options." in key
    ):
        return value
    if isinstance(value, list):
        return [_from_here(key, item) for item in value]
    return value if value is None else str(Path(str(value)).expanduser().absolute())


def build(values: dict[str, Any], overrides: Overrides, source: str, base: Path) -> Scenario:
    values, changes = copy.deepcopy((values, parse_overrides(overrides)))
    for key, value in changes.items():
        with Place(f"--set {key:.80}"):
            check_key(key.replace("[", "."))
        table, _, name = key.partition(".")
        if value is not None and isinstance(values.get(table), dict):
            _make_way(values, table, name, value)
    for key, value in changes.items():
        _assign(values, key, _from_here(key, value))
    if isinstance(values.get("navigation"), dict) and "command" in values["navigation"]:
        from_file = "navigation.command" not in changes
        values["navigation"].setdefault("folder", str((base if from_file else Path()).absolute()))
    scenario = validate(Scenario, values, source, base)
    if keeps_constant_air(values) and not (scenario.log or scenario.hardware):
        _note_constant_air(source)
    return scenario


@cache
def _note_constant_air(source: str) -> None:
    structlog.get_logger().warning(
        f"{source} has format_version = 1, so its air is constant, which is kinder than orbit: "
        "set truth.weather, or remove that line"
    )


def load_scenario(name: str | Path = DEFAULT, overrides: Overrides = ()) -> Scenario:
    """Read a TOML file or a bundled scenario, with some keys changed."""
    path = locate(name)
    return build(read_toml(path, str(name)), overrides, str(name), path.parent)


def load_for_log(name: str | Path, changes: Mapping[str, Any]) -> Scenario:
    """Without its span and its undated burns, which are those of its simulated orbit and not of the log."""
    burns = read_toml(locate(name), str(name)).get("burns")
    dated = (
        [one for one in burns if isinstance(one, dict) and "utc" in one] if isinstance(burns, list) else []
    )
    return load_scenario(name, {"orbit.start": None, "duration": None, "burns": dated or None, **changes})


def to_values(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude_none=True)


def changed(scenario: Scenario, overrides: Overrides) -> Scenario:
    """A copy with some keys changed."""
    values = to_values(scenario)
    for table in ("receiver", "filter") if scenario.log else ():  # the log fills in what is left out
        given = getattr(scenario, table).model_fields_set
        values[table] = {key: value for key, value in values[table].items() if key in given}
    return build(values, overrides, "the scenario", Path())


def to_toml(settings: Settings) -> str:
    """Every key with its value, so that later defaults cannot change what it means."""
    return tomli_w.dumps({key: value for key, value in to_values(settings).items() if value != []})


def from_toml(text: str, source: str) -> Scenario:
    return validate(Scenario, parse_toml(text, source), source)
