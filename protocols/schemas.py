"""A JSON Schema for every message. `python -m protocols.schemas DIR` writes them."""

import argparse
import json
from pathlib import Path
from typing import Any

from protocols.messages import MESSAGE_TYPES

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def schema(kind: str) -> dict[str, Any]:
    """The schema of a message as it is on the wire, where `type` and `v` have no default."""
    made = MESSAGE_TYPES[kind].model_json_schema()
    for name in ("type", "v"):
        del made["properties"][name]["default"]
    return {"$schema": DIALECT, **made, "required": ["type", "v", *made.get("required", ())]}


def write_schemas(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for kind in MESSAGE_TYPES:
        (folder / f"{kind}.json").write_text(json.dumps(schema(kind), indent=2) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m protocols.schemas", description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write TYPE.json for each message")
    folder = parser.parse_args().folder
    try:
        write_schemas(folder)
    except OSError as error:
        parser.error(f"cannot write in {folder} ({error.strerror}): name another folder")


if __name__ == "__main__":
    main()
