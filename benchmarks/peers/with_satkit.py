"""satkit's propagator. It has no filter for this work, and no Harris-Priester atmosphere."""

import shutil
from pathlib import Path

import astropy_iers_data
import numpy as np
import satkit
import satkit_data

from benchmarks.peers import work
from navsvc.dynamics.arrays import Floats, Times
from protocols.gpstime import SECOND

METHOD = "Gauss-Jackson 8, NRLMSISE-00 for want of Harris-Priester"
STEPS_S = (72, 68, 66, 64, 60, 50, 40)
CONVERGED_STEP_S = 10
MORE_IN_A_DAY = "its atmosphere is a far larger model, and it takes the Sun and Moon from a JPL ephemeris"

_folder = work.scratch() / "satkit"
_folder.mkdir()
shutil.copy(astropy_iers_data.IERS_A_FILE, _folder / "finals2000A.all")
satkit.utils.set_datadir(str(_folder))
satkit.utils.add_search_dir(str(Path(satkit_data.__file__).parent / "data"))
_START = satkit.time(1980, 1, 6) + satkit.duration(seconds=work.START_NS / SECOND)


def day(step_s: float) -> work.Day:
    settings = satkit.propsettings(
        gravity_model=satkit.gravmodel.egm96,
        gravity_degree=70,
        use_spaceweather=False,
        tide_model=satkit.tidemodel.none,
        use_relativistic_correction=False,
        require_eop_coverage=True,
        integrator=satkit.integrator.gauss_jackson8,
        gj_step_seconds=step_s,
    )
    craft = work.CRAFT
    properties = satkit.satproperties(
        cdaoverm=craft.drag_coefficient * craft.area_to_mass_m2pkg,
        craoverm=craft.radiation_coefficient * craft.area_to_mass_m2pkg,
    )

    def fly(times_ns: Times) -> Floats:
        times = [_START + satkit.duration(seconds=s) for s in ((times_ns - work.START_NS) / SECOND).tolist()]
        flown = satkit.propagate(
            work.STATE_GCRF, _START, times[-1], propsettings=settings, satproperties=properties
        )
        turns = satkit.frametransform.qgcrf2itrf(times)
        return np.array([turn * state[:3] for turn, state in zip(turns, flown.interp(times), strict=True)])

    return fly
