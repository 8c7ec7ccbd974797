"""Timing a run on a flight processor's instructions."""

import numpy as np
import pytest
from helpers import bench, fly, navsim, score, sets, summary_of
from library.replaying import needs

from navsvc.target.timer import TargetTimer
from protocols.messages import Fix
from sim.analysis.from_recording import load_run
from sim.analysis.summary import summarise
from sim.harness.build import sizes
from sim.harness.in_process import Flightplan, record
from sim.receiver.bench import prepare
from sim.scenario.file import load_scenario

unicorn = pytest.importorskip("unicorn")
pytestmark = needs("arm-none-eabi-gcc")
M7 = {"service__target": "cortex-m7", "service__clock_mhz": 400}


def tracking(target):
    """A timer, and what gives the instruction mix of its next cycle with a fix."""
    made = bench("cubesat", duration="1h", **M7 | {"service__target": target})
    timer, times_ns = TargetTimer(made.scenario.flight_config(), made.start_ns), iter(made.cycles[100:])

    def cycle():
        state = made.truth.states(np.array([time_ns := next(times_ns)]))[0].tolist()
        timer.give(Fix(time_ns=time_ns, position_m=state[:3], velocity_mps=state[3:]), time_ns)
        return timer.mix(time_ns, 70)

    for _ in range(5):
        cycle()
    return timer, cycle


@pytest.mark.parametrize(
    ("target", "most"), [("cortex-m7", 300_000), pytest.param("cortex-m4", 2_500_000, marks=pytest.mark.slow)]
)
def test_a_cycle_with_a_fix_at_degree_70_is_within_its_instructions(target, most):
    timer, cycle = tracking(target)
    assert 2 * 2485 < cycle().sum() <= most  # it has so many pairs of coefficients to read
    there, here = timer.processor.memory()["nav"]["solution"][0], timer.library.memory["nav"]["solution"][0]
    np.testing.assert_allclose(there[:6], here[:6], rtol=0, atol=1e-6)
    stated = sizes(timer.image, target)["stack_bytes"]
    assert 0.4 * stated < timer.processor.stack_bytes <= stated


def test_counting_by_blocks_gives_what_counting_each_instruction_does():
    (timer, cycle), each = tracking("cortex-m7"), []
    timer.processor.machine.hook_add(unicorn.UC_HOOK_CODE, lambda *_: each.append(1))
    timer.processor.machine.ctl_flush_tb()
    by_blocks = cycle().sum()
    assert len(each) <= by_blocks <= 1.02 * len(each)  # that hook is not called for a false condition


def test_a_run_is_timed_alike_in_three_processes_and_in_one_and_its_report_answers(tmp_path):
    words = "run", "cubesat", "--duration", "12min", *sets(**M7)
    timing = summary_of(*words, "--report", "--out", tmp_path)["timing"]
    target, again = timing["target"], score("cubesat", duration="12min", **M7)["timing"]
    assert target["instructions"] == again["target"]["instructions"]
    assert timing["compute_us"] == pytest.approx(target["time_us"])
    assert target["low_us"]["max"] < target["time_us"]["max"] < target["high_us"]["max"]
    assert target["fits"]
    assert target["instructions"]["max"] < target["worst_allowed"]["instructions"]
    assert "cortex-m7 at 400 MHz: fits" in (tmp_path / "report.html").read_text()


def test_the_worst_cycle_allowed_is_a_bound_and_a_close_one(tmp_path):
    stall = '[{kind="stall",process="nav",at=200,duration=900}]'
    settings = sets(**M7, faults=stall, schedule__off=0, budget__unscored_allowance="1h")
    target = summary_of("run", "cubesat", "--duration", "20min", "--in-process", *settings, "--out", tmp_path)
    seen, allowed = (target := target["timing"]["target"])["instructions"]["max"], target["worst_allowed"]
    assert 0.5 * allowed["instructions"] < seen <= allowed["instructions"]


def test_a_longer_stall_or_repeated_fixes_never_cost_less():
    def most(stall_s, *faults):
        stall = {"kind": "stall", "process": "nav", "at": 180, "duration": stall_s}
        timing = score("cubesat", duration=300, **M7, faults=[stall, *faults])["timing"]
        return timing["target"]["instructions"]["max"]

    assert 1.3 * most(6) < most(25)
    assert most(6) <= most(6, {"kind": "duplicate", "copies": 7})


def test_a_calibration_scales_the_time_and_not_the_instructions():
    plain, slower = (
        score("cubesat", duration=200, **M7, service__cpu_slowdown=factor)["timing"]["target"]
        for factor in (1, 2)
    )
    assert slower["instructions"] == plain["instructions"]
    assert slower["time_us"]["p50"] == pytest.approx(2 * plain["time_us"]["p50"], rel=1e-4)


def test_a_target_needs_its_clock(tmp_path):
    assert (
        "clock_mhz" in navsim("run", *sets(service__target="cortex-m7"), "--out", tmp_path, status=2).stderr
    )


def test_a_sweep_says_which_cases_do_not_fit(tmp_path):
    words = "sweep", "cubesat", "--duration", "3min", "--workers", 1, "--vary", "service.clock_mhz=400,0.2"
    lines = navsim(*words, *sets(**M7), "--out", tmp_path).stdout.splitlines()
    assert ["DOES NOT FIT" in line for line in lines[1:3]] == [False, True]


def test_a_cycle_that_overruns_delays_those_after_it():
    stall = {"kind": "stall", "process": "nav", "at": 200, "duration": 60}
    slow = M7 | {"service__clock_mhz": 2, "service__shed_load": False}
    data = fly("cubesat", duration=300, **slow, faults=[stall], budget__settling=261)
    free_us, late = 0.0, 0
    for time_ns, usual_us in data.target[["time_ns", "usual_us"]].tolist():
        due_us = (time_ns - data.start_ns) / 1e3
        free_us = max(free_us, due_us) + usual_us
        late += due_us >= 261e6 and free_us > due_us + 1e6
    assert data.target["usual_us"][-39:].max() < 1e6
    assert summarise(data)["settled"]["timing"]["deadline_misses"] == late > 2


def test_the_wait_for_an_overrun_is_in_the_latency(tmp_path):
    stall = '[{kind="stall",process="nav",at=200,duration=60}]'
    slow = M7 | {"service__clock_mhz": 2, "service__shed_load": "false"}
    scenario = load_scenario("cubesat", sets(**slow, faults=stall, duration=300, budget__settling=261)[1::2])
    record(Flightplan.of(prepare(scenario)), tmp_path, lambda *_: True)
    summary = summarise(load_run(tmp_path))
    longest_us = summary["timing"]["compute_us"]["max"]
    assert summary["settled"]["timing"]["latency_us"]["max"] > longest_us - 1e6 > 2e6
    assert any("DOES NOT FIT" in warning for warning in summary["warnings"])


def test_a_filter_that_never_started_is_not_said_to_fit():
    summary = score("cubesat", duration=20, **M7, budget__compute_max_us=1e6)
    assert not summary["timing"]["target"]["fits"]
    assert "compute_max_us" in summary["budget"]["unmeasured"]
