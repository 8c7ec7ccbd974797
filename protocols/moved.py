"""Keeps the module paths and names of earlier releases working, wherever they now are."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType

# A module takes its submodules along. After a colon come names; what is left out on the right is unchanged.
MOVED = {
    "navsvc.estimation.scatter": "navsvc.estimation.adaptation",
    "protocols.receivers.address": "protocols.address",
    "sim.analysis.report": "sim.report",
    "sim.analysis.smooth_run": "sim.harness.smooth_run",
    "sim.analysis.smoother_kernels": "navsvc.estimation.smoother",
    "sim.harness.bench": "sim.receiver.bench",
    "sim.harness.faults": "sim.faults",
    "sim.harness.folders": "sim.folders",
    "sim.harness.settings": "sim.scenario.harness",
    "sim.receiver.acquisition": "sim.scenario.acquisition",
    "sim.receiver.presets": "sim.scenario.presets",
    "sim.receiver.settings": "sim.scenario.receiver",
    "sim.report.words": "sim.words",
    "sim.scenario_file": "sim.scenario.file",
    "sim.scenario_template": "sim.scenario.template",
    "sim.scenarios": "sim.scenario.bundled",
    "sim.truth.ephemeris": "sim.ephemeris",
    "sim.truth.settings": "sim.scenario.orbit",
    "navsvc.dynamics.field:MAX_DEGREE": "navsvc.settings",
    "navsvc.dynamics.frames:WGS84_FLATTENING WGS84_RADIUS_M": "protocols.constants",
    "navsvc.estimation.cycle:CHALLENGE_UPDATES REFUSALS_TO_WIDEN": ":CANDIDATE_UPDATES REFUSALS_TO_INFLATE",
    "navsvc.estimation.measurements:MOST_STRAIN": "navsvc.estimation.ranges:RANGE_BIAS_CAP",
    "navsvc.estimation.measurements:STRAIN_TIME_S": "navsvc.estimation.ranges:RANGE_BIAS_TIME_S",
    "navsvc.estimation.measurements:CLOCK_SIGMA_M CLOCK_DRIFT_SIGMA_MPS": "navsvc.estimation.ranges",
    "navsvc.estimation.measurements:CLOCK_JUMP_SIGMAS": "navsvc.estimation.ranges",
    "navsvc.estimation.measurements:open_epoch fuse_observations": "navsvc.estimation.ranges",
    "navsvc.estimation.intake:L1_HZ L2_HZ": "protocols.constants",
    "navsvc.estimation.records:CHALLENGER": ":CANDIDATE",
    "navsvc.estimation.recovery:DRIFT_OVER_GATE DRIFT_TIME_S": ":BIAS_OVER_GATE BIAS_TIME_S",
    "navsvc.estimation.recovery:DRIFT_WEIGHT challenge": ":MEAN_WEIGHT feed_candidate",
    "navsvc.estimation.recovery:clear_drift watch_drift": ":clear_innovation_means check_innovation_bias",
    "navsvc.estimation.scatter:watch_scatter": ":adapt_noise",
    "protocols.links:GROUND_ADDRESS": "protocols.address",
    "protocols.receivers.nmea:MINUTE_DECIMALS": "protocols.receivers.nmea_sentences",
    "protocols.receivers.novatel:MIN_SIGMA ascii_frame": "protocols.receivers.novatel_logs",
    "protocols.receivers.ubx:MAX_INT32 DOP": "protocols.receivers.ubx_messages",
    "sim.analysis.budget:BudgetSettings Limit": "sim.scenario.budget",
    "sim.analysis.budget:MEASURES": "sim.words",
    "sim.analysis.report:NAME": ":REPORT",
    "sim.analysis.run_data:EARTH_SPIN_RADPS": "protocols.constants",
    "sim.analysis.summary:NOTABLE_WAIT_S": "sim.analysis.cautions",
    "sim.analysis.summary:compute_us": "sim.analysis.timing",
    "sim.cli.common:MAX_SPEED": "protocols.messages",
    "sim.cli.study_tables:LEAST_SOLVED": "sim.words",
    "sim.analysis.summary:NAME": ":SUMMARY",
    "sim.analysis.summary:Values": ":Floats",
    "sim.folders:claim_folder": "sim.folders.claims",
    "sim.receiver.schedule:ACQUISITION_QUANTILE SETTLING_FIXES MAX_SETTLING_S": "sim.scenario.experiments",
    "sim.receiver.schedule:SETTLING_SIGMAS settling_s": "sim.scenario.experiments",
    "navsvc.power:FIRST_ADVANCE": "navsvc.energy",
    "sim.studies.search:START_PERIODS LADDER PATIENCE RESOLUTION MOST_ON": "sim.studies.timers",
    "navsvc.power:SIGMAS MARGIN_NS LEAST_OFF_NS RETRY_NS": "navsvc.switching",
    "navsvc.power:REPEAT_NS LEAST_ON_S LEAST_FIXES": "navsvc.switching",
    "sim.cli.processes:logger_address": "sim.ground.operator",
    "sim.cli.progress:ASK_EVERY_S FIRST_ANSWER_S GONE_S RESTART_S": "sim.ground.operator",
    "sim.formats.export:FORMATS export messages": "sim.ground.export",
    "sim.formats.plausibility:MU_M3PS2": "protocols.constants:EGM2008_MU_M3PS2",
    "sim.formats.plausibility:length": ":lengths",
    "sim.formats.rinex_nav:EARTH_RATE_RADPS GM_M3PS2": ":GPS_EARTH_RATE_RADPS GPS_MU_M3PS2",
    "sim.formats.tle:MAX_SETS": "sim.formats.elements",
    "sim.formats.tle:parse_omm": "sim.formats.omm",
    "sim.formats.tables:TableOptions TimeFormat": "sim.scenario.table",
    "sim.ground.recording:NAME": ":RECORDING",
    "sim.harness.log_run:TIME_OFFSET_LIMIT_S time_offset_s": "sim.harness.log_references",
    "sim.receiver.constellation:EARTH_RATE_RADPS GM_M3PS2": ":GPS_EARTH_RATE_RADPS GPS_MU_M3PS2",
    "sim.receiver.schedule:GM_M3PS2": ":EARTH_MU_M3PS2",
    "sim.receiver.process:FLUSH_S": "sim.receiver.strikes",
    "sim.receiver.serial_commands:MAX_LINE_BYTES": "protocols.receivers.commands",
    "sim.receiver.serial_commands:MIN_PERIOD_S MAX_PERIOD_S": "sim.receiver.firmware.novatel",
    "sim.receiver.serial_commands:Heard": "sim.receiver.firmware.base",
    "sim.scenario.file:MAX_CHARACTERS MAX_DEPTH": "protocols.settings",
    "sim.studies.folder:write_text": "sim.folders",
    "sim.studies.pool:Failure gather": "sim.studies.calls",
    "sim.studies.published.rows:rms": "sim.analysis.scoring",
    "sim.studies.published.tudelft:SPIN_RADPS": ":EARTH_SPIN_RADPS",
}


def _module_now(name: str) -> str:
    old = next((old for old in MOVED if f"{name}.".startswith(f"{old}.")), None)
    return MOVED[old] + name.removeprefix(old) if old else name


_NAMES: dict[str, dict[str, tuple[str, str]]] = {}
for _entry in MOVED.items():
    (_module, _, _names), (_new_module, _, _new_names) = (side.partition(":") for side in _entry)
    if not _names:  # a module is also a name in its package
        _module, _, _names = _module.rpartition(".")
        _new_names = "."
    for _name, _new_name in zip(_names.split(), (_new_names or _names).split(), strict=True):
        _NAMES.setdefault(_module_now(_module), {})[_name] = _new_module or _module, _new_name


def _look_up(module: str, name: str) -> object:
    if name == "__all__":
        return [one for one in (*vars(sys.modules[module]), *_NAMES[module]) if not one.startswith("_")]
    if name not in _NAMES[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    new_module, new_name = _NAMES[module][name]
    return import_module(new_module) if new_name == "." else getattr(import_module(new_module), new_name)


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        if self.name != module.__name__:  # an old path gives the very same module as the new one
            import_module(self.name)
            # Its loaded submodules too: importing one again would rebind that name in the package.
            for name in [name for name in list(sys.modules) if f"{name}.".startswith(f"{self.name}.")]:
                sys.modules[module.__name__ + name.removeprefix(self.name)] = sys.modules[name]
            return
        vars(module)["__getattr__"] = partial(_look_up, self.name)
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        now = _module_now(name)
        if now != name:
            return ModuleSpec(name, _Loader(now, ""))
        # Only those after this one: a finder before it may be asking all the others, as a profiler's does.
        others = sys.meta_path[sys.meta_path.index(_Finder) + 1 :] if name in _NAMES else ()
        spec = next(filter(None, (one.find_spec(name, path) for one in others)), None)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


sys.meta_path.insert(0, _Finder)
for _module in _NAMES.keys() & sys.modules.keys():  # the package whose import brought us here
    vars(sys.modules[_module])["__getattr__"] = partial(_look_up, _module)
