"""A real receiver in the emulator's seat."""

from helpers import sets, summary_of
from hil.mock_receiver import SPEED, on_pty, on_tcp
from hil.rig import await_status


def test_a_receiver_on_a_serial_port_sets_the_clock_and_is_tracked(tmp_path):
    with on_pty("novatel-binary") as device:
        settings = sets(hardware__port=device, filter__max_age=600, budget="")
        summary = summary_of("run", "--speed", SPEED, "--duration", 40, "--out", tmp_path, *settings)
    assert summary["duration_s"] >= 40
    assert "interrupted" not in summary
    assert "position_error_m" not in summary  # there is no truth
    assert summary["modes"]["tracking"] > 0
    assert summary["residuals"]["position_rms_m"] < 5
    assert summary["messages"]["lost"] == 0


def test_a_receiver_that_is_absent_and_then_on_a_desk_is_reported_as_such(rig):
    nav = rig.navsvc("--receiver", rig.gps, "--ground", rig.ground, "--speed", SPEED)
    ground = rig.navsim("ground", "--bind", rig.ground, "--json")
    nav.says(f"cannot read the receiver at {rig.gps}")
    with on_tcp(rig.gps, "nmea", on_desk=True):
        nav.says("not in orbit: is the receiver on the ground")
        await_status(rig.operator(), lambda status: status.recorded.get("innovation", 0) > 20)
        nav.popen.terminate()
        nav.finish()
    summary = ground.summary()
    assert summary["fixes"]["accepted"] == 0
    assert "fixes are not in orbit: is the receiver on the ground?" in ground.log
