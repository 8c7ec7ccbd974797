import pytest
from formats.orbit_samples import GFC

from navsvc.dynamics.field import egm2008
from navsvc.dynamics.gfc import parse_gfc, read_gfc
from navsvc.settings import MAX_DEGREE
from protocols import gpstime
from protocols.errors import InputError

C20, C22 = "-0.484165143790815D-03", "0.243938357328313D-05"
SAME = {
    "plain": GFC,
    "zero tide": GFC.replace("tide_free", "zero_tide").replace(C20, "-0.484169317366974D-03"),
    "unnormalised": GFC.replace("fully_normalized", "unnormalized")
    .replace(C20, "-1.08262617385e-3")
    .replace(C22, "1.57461532572e-6"),
    "varying": GFC.replace("gfc 2 0", "gfct 2 0") + "trnd 2 0 1e-11 0\nacos 2 0 1e-10 0 1.0\n",
}


@pytest.mark.parametrize("form", SAME)
def test_each_convention_gives_the_same_coefficients(form):
    field = parse_gfc(SAME[form], "a.gfc")
    assert (field.mu_m3ps2, field.radius_m) == (3.986004415e14, 6_378_136.3)
    assert field.c[2, [0, 2]] == pytest.approx(egm2008().c[2, [0, 2]], abs=1e-13, rel=0)


def test_high_degrees_are_cut_off():
    assert (
        parse_gfc(GFC + "".join(f"gfc {n} 0 1e-9 0\n" for n in range(3, 200)), "a.gfc").degree == MAX_DEGREE
    )


def test_the_period_of_validity_follows_the_epoch():
    text = (
        "format icgem2.0\n" + GFC + "gfct 3 0 1e-6 0 20000101 20100101\ngfct 3 0 2e-6 0 20100101 20500101\n"
    )
    assert parse_gfc(text, "a.gfc", gpstime.parse("2005-01-01")).c[3, 0] == 1e-6
    assert parse_gfc(text, "a.gfc").c[3, 0] == 2e-6


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("max_degree 2", "max_degree 70", "ends at degree 2"),
        ("0.3986004415D+15", "4.9028e12", "not the Earth's in SI"),
        ("fully_normalized", "unnormalized", "check the norm line"),
        ("gfc 2 1", "gfc 2 3", "line 10: degree 2 has no order 3"),
        ("end_of_head", "", "no end_of_head"),
    ],
)
def test_a_bad_field_is_refused_with_its_cause(old, new, cause):
    with pytest.raises(InputError, match=cause):
        parse_gfc(GFC.replace(old, new), "a.gfc")


def test_jgm3_is_close_to_egm2008(flight_data):
    field = read_gfc(flight_data / "formats/gravity/JGM3.gfc")
    assert field.degree == 70
    assert field.s == pytest.approx(egm2008().s[:71, :71], abs=3e-8)
