"""Flying the service, and giving the same inputs to a C program around the library."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from navsvc.flight import Flight
from navsvc.library import interface
from navsvc.library.hosted import command_call, fix_call
from protocols.messages import MODES
from sim.receiver.emulator import Emulator

HERE = Path(__file__).parent
STRICT = ["-std=c99", "-O1", "-Wall", "-Wextra", "-pedantic", "-Werror"]
KINDS = ["submit_fix", "step", "upload_state", "announce_burn", "reset", "restart"]
RESULT = np.dtype(
    [
        ("status", interface.STATUS),
        ("solution", interface.SOLUTION),
        ("receiver", interface.RECEIVER),
        ("verdicts", "i8", 16),
    ]
)


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {' and '.join(tools)}")


def run(folder, *words):
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _record(name, time_ns, given=None):
    payload = given.tobytes() if given is not None else b""
    return np.array([KINDS.index(name), time_ns]).tobytes() + payload.ljust(interface.FIX.itemsize, b"\0")


def fly_service(bench, folder, restart_ns=None):
    """Write the service's inputs to calls.bin, and return what it made of them."""
    config, calls = bench.scenario.flight_config(), []
    source, flight = Emulator(bench, lambda message: message, None), Flight(config)
    results, saved = np.zeros(len(bench.cycles), RESULT), None
    for time_ns, result in zip(bench.cycles, results, strict=True):
        if time_ns == restart_ns:
            flight = Flight(config)
            flight.resume(saved)
            calls.append(_record("restart", time_ns))
        for message in source.advance(time_ns):
            flight.deliver(message)
            name, given = fix_call(message) if message.type == "fix" else command_call(message, time_ns)
            calls.append(_record(name, time_ns, *given[:1]))
        calls.append(_record("step", time_ns))
        flight.step(time_ns)
        flight.account()
        saved, navigator = flight.checkpoint_due() or saved, flight.navigator
        if flight.power:
            source.switch(time_ns, flight.power)
            result["receiver"]["send"], result["receiver"]["on"] = 1, flight.power.on
        result["status"]["mode"] = MODES.index(navigator.mode)
        if navigator.has_solution:
            result["status"]["has_solution"] = 1
            solution = result["solution"]
            solution["position_m"], solution["covariance"] = navigator.row[:3], navigator.row[6:27]
        for verdict in navigator.verdicts() if navigator.judged else ():
            result["verdicts"][verdict] += 1
    (folder / "calls.bin").write_bytes(b"".join(calls))
    return results


def assert_agreement(folder, service):
    """With results.bin. Returns the largest distance between the two solutions, in metres."""
    library = np.fromfile(folder / "results.bin", RESULT)
    for part, name in (("status", "has_solution"), ("status", "mode"), ("receiver", "send")):
        np.testing.assert_array_equal(library[part][name], service[part][name], err_msg=name)
    sent = service["receiver"]["send"] > 0
    np.testing.assert_array_equal(library["receiver"]["on"][sent], service["receiver"]["on"][sent])
    np.testing.assert_array_equal(library["verdicts"], service["verdicts"])
    assert service["status"]["has_solution"].mean() > 0.9
    ours, theirs = library["solution"], service["solution"]
    np.testing.assert_allclose(
        ours["covariance"][:, [0, 2, 5]], theirs["covariance"][:, [0, 2, 5]], rtol=0.01
    )
    apart_m = np.linalg.norm(ours["position_m"] - theirs["position_m"], axis=1).max()
    print(f"at most {apart_m:.2g} m apart")
    assert apart_m < 0.1
