"""Random losses, stalls and kills, each run scored independently by tapping the navigator itself."""

import random
from collections import Counter
from unittest import mock

import numpy as np
import pytest
from helpers import bench

from navsvc.flight import Flight
from protocols.gpstime import HOUR, SECOND
from protocols.outbox import Outbox
from sim import api
from sim.harness.in_process import Flightplan
from sim.harness.run import RunOptions, record_here

DURATION_S = 600


def random_settings(rng, processes):
    faults = []
    for _ in range(rng.randint(1, 3)):
        span = {"at": rng.randrange(DURATION_S), "duration": rng.choice([2, 10, 25, 60, 300])}
        loss = {"kind": "loss", "link": rng.choice(["telemetry", "telemetry", "fixes"])}
        stop = {"kind": rng.choice(["stall", "kill"]), "process": rng.choice(processes)}
        faults.append(span | rng.choice([loss | {"probability": rng.choice([0.3, 1])}, stop]))
    budget = {"settling": rng.choice([0, 0, 100]), "energy_max_wh": rng.uniform(0.06, 0.15)}
    budget |= {"position_error_max_m": rng.uniform(15, 120), "position_error_rms_m": rng.uniform(5, 40)}
    return {
        "duration": DURATION_S,
        "seed": rng.randrange(1000),
        "receiver": {"cold_start": 10},
        "schedule": {"on": 100, "off": 100},
        "burns": [{"at": 330, "delta_v_mps": [0, 1, 0]}],
        "faults": faults,
        "budget": budget
        | {"deadline_misses_max": rng.choice([0, 20]), "messages_lost_max": rng.choice([0, 50])},
    }


class Tapped:
    """What really happened in a run in this process."""

    def __init__(self, made, folder):
        self.cycles, self.positions, self.sent = set(), {}, []
        step, stamp = Flight.step, Outbox.stamp

        def tapped_step(flight, time_ns):
            step(flight, time_ns)
            self.cycles.add(time_ns)
            if flight.navigator.has_solution:
                self.positions[time_ns] = flight.navigator.row[:3].copy()

        def tapped_stamp(outbox, message):
            self.sent.append(message)
            return stamp(outbox, message)

        with (
            mock.patch.object(Flight, "step", tapped_step),
            mock.patch.object(Outbox, "stamp", tapped_stamp),
            mock.patch("sim.harness.in_process.warm_up"),
        ):
            self.summary = record_here(Flightplan.of(made), folder, RunOptions())


def hold_to_account(made, tapped, summary, folder):
    """Returns the outcome of each limit."""
    budget, recorded = made.scenario.budget, api.load_run(folder)
    assert summary["messages"]["sent"] == len(tapped.sent)
    assert summary["messages"]["recorded"] == sum(recorded.recorded.values())
    assert summary["messages"]["lost"] == len(tapped.sent) - summary["messages"]["recorded"]

    settled_ns = made.start_ns + int(budget.settling * SECOND)
    fixes_ns = [message.time_ns for message in tapped.sent if message.type == "fix"]
    first_ns = settled_ns if budget.settling else fixes_ns[0]
    due_ns = np.arange(first_ns, made.end_ns, SECOND)
    truth = made.truth.states(due_ns)[:, :3]
    errors_m = np.linalg.norm(
        [tapped.positions.get(t, [np.inf] * 3) for t in due_ns.tolist()] - truth, axis=1
    )
    # The stated allowance, and the wait for the three fixes that start the filter.
    excused = int(min(0.05 * len(due_ns), 60)) + 4
    seen = np.isin(due_ns, recorded.solutions["time_ns"])
    states = [message for message in tapped.sent if message.type == "receiver"]
    spans_ns = np.diff([state.time_ns for state in states], append=made.end_ns)
    energy_wh = spans_ns @ [state.power_w for state in states] / HOUR
    truly = {
        "position_error_max_m": np.sort(errors_m)[-1 - excused],
        "position_error_rms_m": np.sqrt(np.mean(np.sort(errors_m)[:-excused] ** 2)),
        "energy_max_wh": energy_wh,
        "deadline_misses_max": len(set(range(settled_ns, made.end_ns, SECOND)) - tapped.cycles),
        "messages_lost_max": len(tapped.sent) - sum(recorded.recorded.values()),
    }
    for one in summary["budget"]["checks"]:
        if one["passed"]:
            slack = excused * (one["name"] == "deadline_misses_max" and recorded.lost("/nav/health") > 0)
            assert truly[one["name"]] <= one["limit"] + slack, one
            assert "error" not in one["name"] or (~seen).sum() <= excused
    assert summary.get("power", {}).get("energy_wh", energy_wh) == pytest.approx(energy_wh)
    return [(one["name"], one["outcome"]) for one in summary["budget"]["checks"]]


def test_what_is_met_in_one_process_is_truly_within_its_limit(tmp_path):
    outcomes = Counter()
    for seed in range(80):
        made, folder = (
            bench("cubesat", **random_settings(random.Random(seed), ["nav", "gps"])),
            tmp_path / str(seed),
        )
        tapped = Tapped(made, folder)
        outcomes.update(hold_to_account(made, tapped, tapped.summary, folder))
    assert all(outcomes[name, outcome] >= 5 for name, _ in outcomes for outcome in ("met", "missed")), (
        outcomes
    )
    assert outcomes["position_error_max_m", "not measured"] >= 5


@pytest.mark.parametrize("seed", range(3))
def test_and_in_three_whose_logger_is_killed(tmp_path, seed):
    rng = random.Random(seed)
    settings = random_settings(rng, ["nav", "gps", "ground"])
    settings["faults"].append({"kind": "kill", "process": "ground", "at": rng.randrange(DURATION_S)})
    made = bench("cubesat", **settings)
    summary = api.run(made.scenario, tmp_path / "three")
    hold_to_account(made, Tapped(made, tmp_path / "one"), summary, tmp_path / "three")
