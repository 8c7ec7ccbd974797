"""What a plan says in words: the mission that it is for, and what would help when there is no plan."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from navsvc.dynamics.frames import itrf_to_gcrf
from protocols import gpstime
from protocols.constants import WGS84_RADIUS_M
from protocols.gpstime import HOUR, SECOND, merged
from sim import words
from sim.receiver.bench import Bench, has_weather
from sim.scenario import Scenario
from sim.scenario.experiments import experiment_windows
from sim.scenario.file import to_toml
from sim.scenario.receiver import assumed, from_the_ground
from sim.studies.margin import is_error_limit
from sim.studies.search import most_on
from sim.words import amount, count, number, span

Result = dict[str, Any]


def _orbit(bench: Bench) -> str:
    times_ns = np.arange(bench.start_ns, min(bench.end_ns, bench.start_ns + 24 * HOUR), 60 * SECOND)
    states = itrf_to_gcrf(times_ns, bench.truth.states(times_ns))
    heights_km = (np.linalg.norm(states[:, :3], axis=1) - WGS84_RADIUS_M) / 1e3
    normal = np.cross(states[0, :3], states[0, 3:])
    inclination_deg = math.degrees(math.acos(normal[2] / np.linalg.norm(normal)))
    text = f"{heights_km.min():,.0f} to {heights_km.max():,.0f} km, inclined at {inclination_deg:.1f} degrees"
    if (ltan := bench.scenario.orbit.ltan) is not None:
        text += ", LTAN {:02d}:{:02d}".format(*divmod(round(60 * ltan), 60))
    return text + (
        f", from {file.name}" if (file := bench.scenario.orbit.file or bench.scenario.orbit.simulator) else ""
    )


def _weather(scenario: Scenario) -> str:
    truth = scenario.truth
    if has_weather(scenario):
        return f"{truth.weather}, with F10.7 at {truth.solar_flux:g}"
    if scenario.orbit.simulator:
        return "that of the other simulator"
    if truth.density_file:
        return f"the densities of {truth.density_file.name}"
    if not has_weather(scenario.replace(truth={"weather": "storm"})):
        return "that of the orbit file" if scenario.orbit.file else "no drag"
    return "constant: the filter's own model, which is kinder than orbit"


def mission(bench: Bench) -> Result:
    scenario, receiver, craft = bench.scenario, bench.scenario.receiver, bench.scenario.spacecraft
    powers = f"{receiver.acquiring_power_w:g} W acquiring and {receiver.tracking_power_w:g} W tracking"
    starts = (
        f"a cold start of {span(receiver.cold_start)}, {words.percent(receiver.dropout_fraction)} dropouts"
    )
    noise = (
        f"{receiver.range_sigma_m:g} m on each range"
        if receiver.uses_geometry
        else f"{receiver.position_sigma_m:g} m on each axis"
    )
    sunlit, changes = scenario.schedule.sunlight_only, len(scenario.truth.area_changes)
    extras = (len(scenario.burns), "burn"), (changes, "area change"), (len(scenario.faults), "fault")
    flown = scenario.own_filter.file.name if scenario.own_filter else scenario.filter.preset
    facts = {
        "Orbit": _orbit(bench),
        "Start": f"{gpstime.iso(bench.start_ns, 'UTC')} UTC",
        "Spacecraft": f"{craft.area_to_mass_m2pkg:g} m2/kg, drag coefficient {craft.drag_coefficient:g}",
        "Weather": _weather(scenario),
        "Receiver": f"{receiver.preset}: {powers}, {starts}, {noise}",
        "Filter": f"{flown}, at {scenario.filter.rate_hz:g} Hz",
        "Also": ", ".join([*(count(n, noun) for n, noun in extras if n), *["on only in sunlight"] * sunlit]),
        "Settling": span(scenario.budget.settling) if scenario.budget.settling else "",
        "Assumed, with no source": words.assumed(assumed(receiver)),
        "Ground figures": words.assumed(from_the_ground(receiver)),
    }
    weather = scenario.truth.weather if has_weather(scenario) or scenario.truth.weather == "constant" else ""
    return {
        "facts": facts,
        "weather": weather * (facts["Weather"].startswith(weather)),
        "sunlight_only": sunlit,
        "toml": to_toml(scenario),
    }


def _for_accuracy(scenario: Scenario, result: Result) -> Iterator[str]:
    reached = result["always_on"]
    for flown in result["failed_confirmations"][-1:]:
        reached = [{name: one["value"] for name, one in flown["worst"].items()}]
    limits = {name: limit for name, limit in result["limits"].items() if is_error_limit(name)}
    for at, one in enumerate(scenario.schedule.experiments):
        limits[f"experiment_{at}_error_max_m"] = one.accuracy_m
    stops = any(fault.process for fault in scenario.faults)
    for name, limit in limits.items():
        values, is_pass = [one.get(name, 0) for one in reached], name.startswith("experiment")
        if None in values and is_pass:
            cause = "before the receiver can have a fix" + ", or while a fault stops a process" * stops
            yield f"the pass of {name} has no solution, as it comes {cause}: move it"
        elif None in values:
            remedy = (
                "the [[faults]] with budget.unscored_allowance" if stops else "the start with budget.settling"
            )
            yield f"some of the time has no solution, which misses {name}: allow for {remedy}"
        elif (worst := max(values, default=0)) > limit:
            other = "a longer lead" if is_pass else "budget.settling"
            yield f"the error reaches {number(worst)} against {name} = {limit:g}: loosen it, or try {other}"
    if any(not burn.announced for burn in scenario.burns):
        yield "the filter cannot foresee an unannounced burn: mark it announced = true"


def _for_energy(bench: Bench, result: Result, flown: Result) -> Iterator[str]:
    scenario, span_ns = bench.scenario, bench.end_ns - bench.start_ns
    for name in flown["missed"]:
        if (value := flown["worst"][name]["value"]) is not None:
            yield f"for a timer, {name} would have to be {number(value)}, not {result['limits'][name]:g}"
    allowed = most_on(scenario, span_ns / SECOND)
    spans = experiment_windows(
        scenario.schedule, scenario.receiver, [], bench.start_ns, bench.end_ns, bench.cycles.step
    )
    if share := sum(end - begin for begin, end in merged(spans)) / span_ns:
        taken = words.percent(min(share / flown["on_fraction"], 1))
        yield f"the experiments take {taken} of the time on: loosen their accuracy_m, or shorten their lead"
    affordable = [one for one in result["candidates"] if one["on_fraction"] <= allowed < 1 and one["load"]]
    if affordable:
        best = min(affordable, key=lambda one: one["load"])
        if best["limited_by"] in result["limits"] and best["load"] > 1:
            needed = number(best["load"] * result["limits"][best["limited_by"]], 2)
            yield f"within that energy, a timer would need {best['limited_by']} of at least {needed}"


def advice(bench: Bench, result: Result) -> list[str]:
    if result["feasible"]:
        return []
    last = next(reversed(result["failed_confirmations"]), None)
    accurate = last and not any(map(is_error_limit, last["missed"]))
    found = [
        *(_for_energy(bench, result, last) if last and accurate else _for_accuracy(bench.scenario, result))
    ]
    loop = result["tighter_loop"] or result["closed_loop"]
    if loop and not any(map(is_error_limit, loop["missed"])):
        does = "would be accurate enough" if loop["missed"] else "meets the budget"
        most = amount(loop["figures"]["energy_wh"]["max"], "Wh")
        setting = f"schedule.error_bound_m = {loop['error_bound_m']:g}"
        found.append(f"the closed loop {does} on at most {most}: set {setting}")
    return found
