"""The flight library, linked into C programs on this machine and on emulated boards."""

import json
import shutil

import numpy as np
import pytest
from helpers import bench, navsim, sets, summary_of
from hil.test_own_navigation import EXAMPLE, can_build_clients
from library.replaying import HERE, STRICT, assert_agreement, fly_service, needs, run

from protocols.gpstime import SECOND
from protocols.messages import VERDICTS
from sim.harness.build import build

pytestmark = needs("cc")
TROUBLE = [
    {"kind": "jitter", "delay": "3s"},
    {"kind": "outlier", "probability": 0.03, "size_m": 500},
    {"kind": "duplicate", "probability": 0.02},
]
HOUR_WITH_TROUBLE = {"duration": "1h", "schedule__on": "8min", "schedule__off": "15min", "faults": TROUBLE}
HELPERS = {"acos", "asin", "atan2", "cos", "exp", "fmod", "sin", "sqrt", "floor", "rint", "fmax", "fmin"}


def on_host(made, folder, program="replay.c"):
    build(made.scenario, "host", folder)
    run(folder, "cc", *STRICT, "-I.", HERE / program, "libnavsvc.a", "-lm")


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize(
    ("target", "board"),
    [("cortex-m7", "mps2-an500"), pytest.param("cortex-m4", "mps2-an386", marks=pytest.mark.slow)],
)
def test_bare_metal_agrees_with_the_service_through_outages_outliers_and_late_fixes(tmp_path, target, board):
    made = bench("cubesat", **HOUR_WITH_TROUBLE)
    service, about = fly_service(made, tmp_path), build(made.scenario, target, tmp_path)
    assert all(service["verdicts"][:, VERDICTS.index(name)].sum() > 5 for name in ("gated", "duplicate"))
    flags = [*about["gcc_flags"].split(), "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
    sources = HERE / "replay.c", HERE / "board.c", "libnavsvc.a"
    run(tmp_path, "arm-none-eabi-gcc", *STRICT, *flags, "-I.", *sources, "-lm")
    quiet = ["-display", "none", "-monitor", "none", "-serial", "none", "-nic", "none"]
    run(tmp_path, "qemu-system-arm", "-M", board, *quiet, "-semihosting", "-kernel", "a.out")
    assert_agreement(tmp_path, service)
    _, data, cleared = run(tmp_path, "arm-none-eabi-size", "libnavsvc.a").splitlines()[1].split()[:3]
    assert (data, cleared) == ("0", "0")
    wanted = run(tmp_path, "arm-none-eabi-nm", "--undefined-only", "-j", "libnavsvc.a").split()
    assert {name for name in wanted if not name.startswith(("__aeabi_", "navsvc.o"))} <= HELPERS
    assert about["ram_bytes"] <= 64_000
    assert about["flash_bytes"] <= 192_000


@pytest.mark.parametrize("name", ["cubesat", "closed-loop"])
@pytest.mark.slow
def test_the_host_library_agrees_with_the_service_for_a_day(tmp_path, name):
    made = bench(name, duration="1d")
    service = fly_service(made, tmp_path)
    on_host(made, tmp_path)
    run(tmp_path, "./a.out")
    assert_agreement(tmp_path, service)
    assert (service["receiver"]["send"].sum() > 10) == (name == "closed-loop")


def test_it_takes_commands_and_resumes_as_the_service_does(tmp_path):
    start_ns, truth = (made := bench("cubesat", duration="1h")).start_ns, made.truth
    state = truth.states(np.array([start_ns + 1000 * SECOND]))[0].tolist()
    upload = {"position_m": state[:3], "velocity_mps": state[3:], "position_sigma_m": 20}
    commands = [
        {"at": 300, "action": "reset"},
        {"at": 1000, "action": "upload_state", **upload, "velocity_sigma_mps": 0.02},
    ]
    burns = [{"at": 2000, "duration": 30, "delta_v_mps": [0, 0.2, 0], "announced": True}]
    made = bench("cubesat", duration="1h", commands=commands, burns=burns)
    service = fly_service(made, tmp_path, restart_ns=start_ns + 1501 * SECOND)
    on_host(made, tmp_path)
    run(tmp_path, "./a.out")
    assert_agreement(tmp_path, service)


@pytest.mark.parametrize("name", ["cubesat", "closed-loop"])
def test_it_survives_arbitrary_inputs_with_its_guard_bytes_intact(tmp_path, name):
    made = bench(name, duration="1h", faults=TROUBLE)
    fly_service(made, tmp_path)
    on_host(made, tmp_path, "fuzz.c")
    counts = np.array([run(tmp_path, "./a.out", seed).split() for seed in range(1, 41)], int)
    assert (counts.sum(axis=0) > 1000).all()  # of solutions, and of refusals


@pytest.mark.skipif(not can_build_clients(), reason="needs make, pkg-config, libzmq and msgpack-c")
@pytest.mark.slow
def test_a_c_program_around_it_takes_the_services_place_and_meets_the_budget(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "c", ignore=shutil.ignore_patterns("*client", "runs", "lib"))
    navsim("build", "cubesat", "--out", folder / "lib")
    run(folder, "make", "library-client")
    command = json.dumps([str(folder / "library-client"), "{gps}", "{ground}"])
    summary = summary_of("run", "cubesat", *sets(navigation__command=command), "--out", tmp_path / "run")
    assert [check["passed"] for check in summary["budget"]["checks"]] == [True]
    assert summary["timing"]["cycles"] == 86_400
    assert summary["fixes"]["accepted"] > 10_000


def test_the_example_runs_and_a_build_replaces_only_its_own_files(tmp_path):
    about = summary_of("build", "--out", tmp_path)
    assert about == json.loads((tmp_path / "build.json").read_text())
    run(tmp_path, "cc", *STRICT, "example.c", "libnavsvc.a", "-lm")
    assert "the error is 0.0" in run(tmp_path, "./a.out")
    assert "--force" in navsim("build", "--out", tmp_path, status=2).stderr
    (tmp_path / "example.c").write_text("mine")
    assert "example.c" in navsim("build", "--out", tmp_path, "--force", status=2).stderr
    assert (tmp_path / "example.c").read_text() == "mine"


def test_an_aarch64_library_is_for_that_processor(tmp_path):
    about = build(bench("cubesat", duration="1h").scenario, "aarch64", tmp_path)
    code = (library := (tmp_path / "libnavsvc.a").read_bytes())[library.index(b"\x7fELF") :]
    assert code[18] == 183  # EM_AARCH64
    assert 2000 < about["stack_bytes"] < 16_000


@pytest.mark.parametrize(
    ("words", "remedy"),
    [(["--target", "riscv"], "cortex-m7"), (sets(receiver__output="pseudoranges"), "receiver.output")],
)
def test_what_cannot_be_built_is_explained(tmp_path, words, remedy):
    assert remedy in navsim("build", *words, "--out", tmp_path / "lib", status=2).stderr
