import tomllib
from pathlib import Path

import pytest
import tomli_w

from protocols.errors import InputError
from protocols.settings import validate
from sim.scenario.presets import FACTS, Sourced
from sim.scenario.receiver import ReceiverSettings, ScheduleSettings, StationSettings

STATION = {"name": "Kiruna", "latitude_deg": 67.9, "longitude_deg": 21}
SPAN = {"at": "1h", "duration": "90s"}


@pytest.mark.parametrize(
    ("model", "values"),
    [
        *((ReceiverSettings, {"preset": name, "outages": [SPAN]}) for name in FACTS),
        (ReceiverSettings, {"almanac": "week.alm", "antenna": "tumbling"}),
        (ScheduleSettings, {}),
        (ScheduleSettings, {"on": "9.8min", "off": "88.2min", "experiments": [{**SPAN, "accuracy_m": 5}]}),
        (ScheduleSettings, {"windows": []}),
        (ScheduleSettings, {"error_bound_m": 50, "min_on": "1min"}),
        (StationSettings, STATION),
    ],
)
def test_settings_survive_being_written_as_toml(model, values):
    settings = validate(model, values, "test")
    text = tomli_w.dumps(settings.model_dump(mode="json", exclude_none=True))
    assert validate(model, tomllib.loads(text), "test") == settings


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (ScheduleSettings, {"on": 5}, "on needs off or every_orbits"),
        (ScheduleSettings, {"off": 5}, "off needs on"),
        (ScheduleSettings, {"every_orbits": 2}, "every_orbits needs on"),
        (ScheduleSettings, {"on": 0, "off": 0}, "never on and off = 0 is always on"),
        (ScheduleSettings, {"on": 5, "off": 5, "every_orbits": 1}, "off and every_orbits each say"),
        (ScheduleSettings, {"on": 5, "off": 5, "windows": []}, "windows and off each say"),
        (ScheduleSettings, {"file": "w.csv", "windows": []}, "windows and file each say"),
        (ScheduleSettings, {"offset": 5}, "offset shifts periodic windows"),
        (ScheduleSettings, {"min_on": 5}, "add error_bound_m"),
        (ScheduleSettings, {"error_bound_m": 5, "sunlight_only": True}, "cannot keep to sunlight_only"),
        (ReceiverSettings, {"antenna": "tumbling"}, "add geometry = true"),
        (ReceiverSettings, {"antenna_axis": [0, 0, 0]}, "must be a direction"),
        (ReceiverSettings, {"geometry": True, "channels": 3}, "needs 4 channels"),
        (ReceiverSettings, {"outlier_min_m": 1e5}, "above outlier_max_m"),
        (ReceiverSettings, {"hot_limit": "2d"}, "above warm_limit"),
        (ReceiverSettings, {"velocity_latency": "11s"}, "velocity_latency = '11s'"),
        (StationSettings, {**STATION, "measures": ["range", "range"]}, "twice"),
    ],
)
def test_contradictions_are_refused_with_a_remedy(model, values, message):
    with pytest.raises(InputError, match=message):
        validate(model, values, "test")


SHARED = [
    key for key in FACTS["pinav"] if key.startswith(("correlat", "clock_", "latency", "ephemeris_", "slips_"))
]


def test_the_manual_lists_every_preset_value_and_marks_the_sourced_ones():
    manual = (Path(__file__).parents[2] / "docs/reference/receiver.md").read_text()
    tables = [
        [line.split("|")[1:-1] for line in part.splitlines()]
        for part in manual.split("\n\n")
        if part.startswith("| Key |")
    ]
    cells = {
        (name.strip(" `"), row[0].strip(" `")): cell.strip()
        for head, _, *rows in tables
        for row in rows
        for name, cell in zip(head[1:], row[1:], strict=True)
    }
    assert {
        (name, key) for name, facts in FACTS.items() for key in facts if key not in SHARED
    } <= cells.keys()
    assert {(name, key) for name in ("pinav", "oem4") for key in SHARED} <= cells.keys()
    for (name, key), cell in cells.items():
        fact = FACTS[name].get(key)
        assert cell.startswith("**") == isinstance(fact, Sourced), (name, key)
        assert cell.endswith(" g") == getattr(fact, "ground", False), (name, key)
        stated = {} if cell == "-" else {key: cell.strip("* g")}
        assert ReceiverSettings(preset=name, **stated) == ReceiverSettings(preset=name), (name, key)
        assert stated or getattr(ReceiverSettings(preset=name), key) is None
