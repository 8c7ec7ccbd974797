import numpy as np
import pytest
from formats.orbit_samples import circle, instants

from protocols import gpstime
from protocols.errors import InputError
from protocols.messages import Solution
from sim.formats.orbit_writers import write_oem, write_sp3
from sim.formats.orbits import read_orbit

SECONDS = np.arange(30) + 0.125
COVARIANCE = np.diag([4.0, 9, 16, 1e-4, 2e-4, 3e-4]) + 1e-5


def solutions(times_ns):
    triangle = COVARIANCE[np.tril_indices(6)].tolist()
    for time_ns, state in zip(times_ns.tolist(), circle(SECONDS).tolist(), strict=True):
        yield Solution(
            time_ns=time_ns,
            position_m=state[:3],
            velocity_mps=state[3:],
            covariance=triangle,
            mode="tracking",
        )


@pytest.mark.parametrize("write", [write_oem, write_sp3])
def test_an_export_reads_back(tmp_path, write):
    assert write(tmp_path / "out", solutions(instants(SECONDS))) == 30
    states = read_orbit(tmp_path / "out").states(instants(SECONDS))
    assert states == pytest.approx(circle(SECONDS), abs=6e-4, rel=0)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_the_oem_package_reads_the_same_instants_across_a_leap_second(tmp_path):
    oem = pytest.importorskip("oem")
    from astropy.utils import iers

    times_ns = gpstime.parse("2016-12-31T23:59:45.125", "UTC") + np.arange(30) * gpstime.SECOND
    write_oem(tmp_path / "out.oem", solutions(times_ns), name="Würfel\n1")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        message = oem.OrbitEphemerisMessage.open(tmp_path / "out.oem")
        assert [state.epoch.gps for state in message.states] == pytest.approx(times_ns / 1e9, abs=1e-6, rel=0)
    assert message.states[3].position == pytest.approx(circle(SECONDS)[3, :3] / 1e3, abs=1e-8, rel=0)
    assert message.covariances[29].matrix == pytest.approx(COVARIANCE / 1e6, rel=1e-12, abs=0)


def test_the_sp3_header_keeps_the_standards_columns(tmp_path):
    write_sp3(tmp_path / "out", solutions(instants(SECONDS)))
    lines = (tmp_path / "out").read_text().splitlines()
    assert lines[:2] == [
        "#dV2024  3 14 12  0  0.12500000      30 U     ITR20 FIT NAVS",
        "## 2305 388800.12500000     1.00000000 60383 0.5000014467593",
    ]
    assert lines[22] == "*  2024  3 14 12  0  0.12500000"


@pytest.mark.parametrize("write", [write_oem, write_sp3])
def test_nothing_to_write_or_nowhere_to_write_it_is_refused(tmp_path, write):
    with pytest.raises(InputError, match="no solution"):
        write(tmp_path / "out", [])
    with pytest.raises(InputError, match="cannot be written"):
        write(tmp_path / "absent" / "out", solutions(instants(SECONDS)))
    assert not list(tmp_path.iterdir())
