"""Checks of timing on a target that each compile more libraries, and so take too long for `make test`.

make test ARGS="benchmarks/test_target_campaign.py"
"""

import pytest
from helpers import score, sets, summary_of

M7 = {"service__target": "cortex-m7", "service__clock_mhz": 400}


def test_a_slow_processor_sheds_and_is_told_what_would_fit_and_that_does(tmp_path):
    slow = M7 | {"service__clock_mhz": 0.4}
    summary = summary_of(
        "run", "cubesat", "--duration", "9min", "--in-process", *sets(**slow), "--out", tmp_path
    )
    target = summary["timing"]["target"]
    assert not target["fits"]
    assert summary["timing"]["deadline_misses"] > 0
    assert summary["timing"]["processor"]["lowest_degree_used"] < 70
    assert target["alternatives"]
    for option in target["alternatives"]:
        changes = {f"filter__{key}": option[key] for key in ("gravity_degree", "rate_hz")}
        followed = score("cubesat", duration="9min", **slow, **changes)["timing"]["target"]
        assert (followed["fits"], followed["margin"]) == (True, pytest.approx(option["margin"]))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("closed-loop", {"filter__gravity_degree": 2, "service__max_steps": 16, "service__max_updates": 4}),
        (
            "cubesat",
            {"filter__max_step": 20, "faults": '[{kind="stall",process="nav",at=700,duration=990}]'},
        ),
    ],
)
def test_the_worst_cycle_allowed_covers_long_steps_and_forecasts(tmp_path, name, settings):
    words = "run", name, "--duration", "40min", "--in-process", *sets(**M7, **settings, budget="{}")
    target = summary_of(*words, "--out", tmp_path)["timing"]["target"]
    assert target["instructions"]["max"] <= target["worst_allowed"]["instructions"]
