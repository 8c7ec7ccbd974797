"""docs/schemas and docs/reference/protocol.md describe the messages that are really sent."""

import json
import re
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
from helpers import bench
from jsonschema import Draft202012Validator

from navsvc.flight import Flight
from protocols import codec
from protocols.messages import MESSAGE_TYPES, MODES, QUANTITIES, VERDICTS, Message, Pseudorange, Sighting
from sim.ground import recording
from sim.harness.in_process import Flightplan
from sim.harness.run import RunOptions, record_here
from sim.receiver.emulator import Emulator, truth_stream

DOCS = Path(__file__).parent.parent / "docs"
LIMITS = ("minimum", "maximum", "minItems", "maxItems", "maxLength", "default", "required", "const")


def read_all(folder):
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}


def meaning(schema):
    """What a schema accepts, without the wording and the spellings that differ between pydantic releases."""
    kept = {key: schema[key] for key in LIMITS if key in schema}
    kept |= {key: schema[key] for key in ("type", "enum", "$ref") if key in schema and "const" not in schema}
    for key in ("properties", "$defs"):
        kept[key] = {name: meaning(part) for name, part in schema.get(key, {}).items()}
    for key in ("anyOf", "prefixItems"):
        kept[key] = [meaning(part) for part in schema.get(key, ())]
    for key in ("items", "additionalProperties"):
        kept[key] = meaning(schema[key]) if isinstance(schema.get(key), dict) else None
    return kept


@pytest.fixture(scope="module")
def validators():
    return {kind: Draft202012Validator(schema) for kind, schema in read_all(DOCS / "schemas").items()}


def test_the_published_schemas_are_current(tmp_path):
    subprocess.run([sys.executable, "-m", "protocols.schemas", tmp_path], check=True)
    published, fresh = (
        {kind: meaning(schema) for kind, schema in read_all(folder).items()}
        for folder in (DOCS / "schemas", tmp_path)
    )
    assert set(fresh) == set(MESSAGE_TYPES)
    assert published == fresh, "run: python -m protocols.schemas docs/schemas"


def test_recorded_messages_match_their_schemas(validators, tmp_path):
    station = {"name": "a", "latitude_deg": 0, "longitude_deg": 0, "min_elevation_deg": -90}
    common = {"duration": 20, "receiver__preset": "ideal", "commands": [{"at": 15, "action": "reset"}]}
    seen = set()
    for output in ("fixes", "pseudoranges"):
        made = bench("cubesat", receiver__output=output, stations=[station], **common)
        record_here(Flightplan.of(made), tmp_path / output, RunOptions())
        for entry in recording.read(tmp_path / output):
            if entry.role:
                fields = msgpack.unpackb(entry.frame)
                if entry.kind == "input":  # JSON has no binary type
                    fields["frame"] = fields["frame"].hex()
                validators[entry.kind].validate(fields)
                seen.add(entry.kind)
    assert seen >= {"fix", "ranges", "tracking", "truth", "receiver", "command", "ack", "input"}
    assert seen >= {"solution", "innovation", "health", "event"}


@pytest.mark.parametrize(
    "change", [{"v": 2}, {"v": None}, {"time_ns": -1}, {"position_m": [1, 2]}, {"velocity_latency_s": 11}]
)
def test_a_schema_refuses_what_the_decoder_refuses(validators, change):
    good = {"type": "fix", "v": 1, "time_ns": 1, "position_m": [7e6, 0, 0]}
    bad = {key: value for key, value in (good | change).items() if value is not None}
    assert validators["fix"].is_valid(good)
    assert not validators["fix"].is_valid(bad)
    with pytest.raises(codec.DecodeError):
        codec.decode(msgpack.packb(bad))


def test_the_protocol_page_names_every_message_field_and_value():
    page = (DOCS / "reference/protocol.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)$", page.partition("\n## Messages")[2], re.MULTILINE))
    wanted = {
        kind: set(model.model_fields) - set(Message.model_fields) for kind, model in MESSAGE_TYPES.items()
    }
    wanted["ranges"] |= set(Pseudorange.model_fields)
    wanted["tracking"] |= {*Sighting.model_fields, *QUANTITIES}
    wanted["solution"] |= set(MODES)
    wanted["innovation"] |= set(VERDICTS)
    assert set(rows) == set(wanted)
    assert [(kind, name) for kind in rows for name in wanted[kind] if f"`{name}`" not in rows[kind]] == []
    assert [name for name in Message.model_fields if f"| `{name}` |" not in page] == []


def test_messages_built_without_validation_are_what_validation_would_make():
    made = bench("cubesat", duration=10, receiver__preset="ideal")
    emulator, flight, seen = (
        Emulator(made, lambda message: message),
        Flight(made.scenario.flight_config()),
        set(),
    )
    for time_ns, truth in zip(made.cycles, truth_stream(made.truth, made.cycles), strict=True):
        for item in emulator.advance(time_ns):
            flight.deliver(item)
        flight.step(time_ns)
        for message in (truth, *flight.outputs(), flight.close()):
            checked = codec.decode(codec.encode(message))
            assert (message, codec.encode(message)) == (checked, codec.encode(checked))
            assert message.model_dump(warnings="error") == checked.model_dump()
            seen.add(message.type)
    assert seen >= {"truth", "solution", "innovation", "input", "health"}
