"""A user's program in the flight service's seat, with the example C client as that program."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import sets, summary_of, wait_for
from hil.rig import await_status, running_in

from protocols.messages import Command

EXAMPLE = Path(__file__).parents[2] / "examples" / "c-client"


def has(package):
    return subprocess.run(["pkg-config", "--exists", package]).returncode == 0


def can_build_clients():
    tools = all(map(shutil.which, ("make", "cc", "pkg-config")))
    return tools and has("libzmq") and (has("msgpack") or has("msgpack-c"))


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    if not can_build_clients():
        pytest.skip("needs make, a C compiler, pkg-config, libzmq and msgpack-c")
    folder = shutil.copytree(
        EXAMPLE, tmp_path_factory.mktemp("c") / "example", ignore=shutil.ignore_patterns("client", "runs")
    )
    subprocess.run(["make", "CFLAGS=-O1 -Wall -Wextra"], cwd=folder, check=True)
    return folder


def test_the_c_client_meets_its_budget_through_faults_and_a_kill(example, tmp_path):
    summary = summary_of("run", example / "scenario.toml", "--out", tmp_path)
    assert [check["passed"] for check in summary["budget"]["checks"]] == [True]
    assert summary["position_error_m"]["rms"] < 5  # the fixes have 17 m
    assert summary["consistency"]["within_3sigma"] > 0.97
    assert summary["fixes"]["rejected_by_reason"].keys() >= {"gated", "too_old", "not_in_orbit"}
    assert summary["fixes"]["resets"] == 0
    assert summary["dropped"]["malformed"] > 0
    assert summary["timing"]["cycles"] == 3600 - 60  # it was dead for a minute
    assert summary["messages"]["lost"] == 0
    assert running_in(example) == []


def test_a_client_at_an_endpoint_takes_commands_and_can_miss_a_budget(example, rig):
    settings = sets(
        navigation__endpoint=rig.gps,
        navigation__ground_endpoint=rig.ground,
        receiver__preset="ideal",
        budget__position_error_max_m=0.01,
    )
    run = rig.navsim("run", "--speed", 20, "--duration", "2h", "--json", *settings)
    run.says(f"the emulator is at {rig.gps} and the logger at {rig.ground}")
    client, operator = rig.start(example / "client", rig.gps, rig.ground), rig.operator()
    await_status(operator, lambda status: status.mode == "tracking")
    assert operator.command(Command(time_ns=0, action="reset")).accepted
    refusal = operator.command(Command(time_ns=0, action="announce_burn", delta_v_mps=(0, 1, 0)))
    assert (refusal.accepted, refusal.reason) == (False, "this client knows only reset")
    run.popen.terminate()
    assert json.loads(run.finish(status=1))["budget"]["missed"] == ["position_error_max_m"]
    client.finish()


@pytest.mark.parametrize(
    ("command", "timeout_s", "status", "message"),
    [
        (["./absent"], 180, 2, "cannot run './absent'"),
        (["sh", "-c", "sleep 600 & exit 7"], 180, 3, "sh exited with status 7"),
        (["true"], 180, 3, "ended without joining"),
        (["sh", "-c", "trap '' TERM; sleep 600"], 1, 3, "has not joined in 1 s"),
    ],
    ids=["missing", "fails", "leaves", "never joins"],
)
def test_a_bad_command_is_explained_and_leaves_nothing_running(rig, command, timeout_s, status, message):
    settings = sets(navigation__command=json.dumps(command), navigation__join_timeout=timeout_s)
    run = rig.navsim("run", "--duration", 10, *settings)
    run.finish(status)
    assert message in run.log
    wait_for(lambda: running_in(rig.folder) == [], timeout_s=10)
