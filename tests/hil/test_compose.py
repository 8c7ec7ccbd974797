"""docker-compose.yml and the Dockerfile, as far as they can be checked without a Docker engine."""

import json
import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


def test_the_services_share_loopback_and_record_to_a_volume():
    steps = re.findall(r"^([A-Z]+) (.*)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    last = dict(steps)
    volume, mounted_at = SERVICES["ground"]["volumes"][0].split(":")
    assert set(SERVICES) == {"gps", "nav", "ground"}
    assert {SERVICES[name]["network_mode"] for name in ("gps", "nav")} == {"service:ground"}
    assert not any("ports" in service for service in SERVICES.values())
    assert volume in COMPOSE["volumes"]
    assert mounted_at == last["WORKDIR"]
    assert last["USER"] not in ("root", "0")


def test_all_that_the_image_copies_exists_and_is_not_ignored():
    lines = re.findall(r"^COPY (.*)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    sources = {source for line in lines for source in line.split()[:-1]}
    assert sources == set(re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert [source for source in sources if not (ROOT / source).exists()] == []


def test_the_services_commands_fly_a_run_together(rig):
    variables = {"SPEED": "600", "DURATION": "10min"}

    def expand(word):
        word = re.sub(r"\$\{(\w+):-(.*?)\}", lambda found: variables.get(found[1], found[2]), word)
        return word.replace("tcp://127.0.0.1:5601", rig.gps).replace("tcp://127.0.0.1:5602", rig.ground)

    commands = [list(map(expand, service["command"])) for service in SERVICES.values()]
    for process in [getattr(rig, program)(*words) for program, *words in commands]:
        process.finish()
    (path,) = rig.folder.glob("runs/*/summary.json")
    summary = json.loads(path.read_text())
    assert summary["budget"]["passed"]
    assert (summary["duration_s"], summary["messages"]["lost"]) == (600, 0)
