"""TOML that would cost much is refused before tomllib sees it, and no valid scenario is."""

import subprocess
import sys
import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from protocols import settings
from protocols.errors import InputError
from sim.scenario.file import from_toml, load_scenario, parse_value, to_toml
from sim.scenario.receiver import MAX_LISTED
from sim.studies.grid import make_cases, parse_vary

DOTTED = ".".join("a" * 200_000)
COSTLY = {
    "key": (f"{DOTTED}=1", "nests"),
    "key with no value": (DOTTED, "nests"),
    "spaced key": ("a . " * 100_000 + "a=1", "nests"),
    "quoted key": ("\"a\".'#'." * 50_000 + "a=1", "nests"),
    "header": (f"[{DOTTED}]", "nests"),
    "list header": (f"[[{DOTTED}]]", "nests"),
    "inline key": (f"a={{{DOTTED}=1}}", "nests"),
    "inline key with no value": (f"a={{{DOTTED}}}", "nests"),
    "key after a string": (f'a={{b="""x"""",c=\'\\\',{DOTTED}=1}}', "nests"),
    "inline tables": ("a=" + "{a=" * 5000 + "1" + "}" * 5000, "nests"),
    "long name": ('"' + "a" * 400_000 + '"=1', "longer than"),
    "integer": ("a=" + "9" * 400_000, "longer than"),
    "hexadecimal": ("a=0x" + "f" * 400_000, "longer than"),
    "many keys": ("a={" + ",".join(f"k{at}=1" for at in range(20_000)) + "}", "different keys"),
}


@pytest.fixture
def unparsed(monkeypatch):
    monkeypatch.setattr(tomllib, "loads", lambda text: pytest.fail("tomllib was given the text"))


@pytest.mark.parametrize("name", COSTLY)
def test_every_way_in_refuses_with_the_line(tmp_path, unparsed, name):
    text, cause = f"seed = 1\n{COSTLY[name][0]}\n", COSTLY[name][1]
    path = tmp_path / "s.toml"
    path.write_text(text)
    for read in (
        lambda: load_scenario(path),
        lambda: make_cases(path, {}, {}, 1),
        lambda: from_toml(text, "s.toml"),
    ):
        with pytest.raises(InputError, match=rf"s\.toml, line 2: .*{cause}.*; "):
            read()


def test_the_flight_service_refuses_its_config_alike(tmp_path):
    (tmp_path / "c.toml").write_text(COSTLY["key"][0])
    command = [sys.executable, "-m", "navsvc.main", "--config", tmp_path / "c.toml"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "c.toml, line 1: this nests" in done.stderr


def test_keys_count_once_for_each_table(unparsed):
    keys = "".join(f"k{at}=1\n" for at in range(200))
    with pytest.raises(InputError, match="different keys"):
        from_toml("".join(f"[t{at}]\n{keys}" for at in range(200)), "s.toml")


def test_too_many_values_are_refused(unparsed, monkeypatch):
    monkeypatch.setattr(settings, "MAX_MARKS", 1000)
    with pytest.raises(InputError, match="too many values"):
        from_toml("a=[" + "1," * 1000 + "]", "s.toml")


def test_a_costly_value_on_the_command_line_stays_text(unparsed):
    value = COSTLY["inline key"][0].removeprefix("a=")
    assert parse_value(value) == value
    assert parse_vary([f"seed={value[:2000]}}}"]) == {"seed": [value[:2000] + "}"]}


@pytest.mark.parametrize("key", [DOTTED, "faults" + "[0]" * 9, "a" * 100_000], ids=["dots", "places", "name"])
def test_a_costly_key_on_the_command_line_is_refused_briefly(key):
    for read in (
        lambda: load_scenario("cubesat", [f"{key}=1"]),
        lambda: make_cases("cubesat", {}, {key: [1]}, 1),
    ):
        with pytest.raises(InputError, match=r"^--set .{,200}(nests|longer than).{,100}$"):
            read()


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_strings_and_comments_may_hold_anything(tmp_path, quote):
    words = "a.[{=," * 30_000
    (tmp_path / "s.toml").write_text(f"# it's {words}\ndescription = {quote}{words}{quote} # {words}")
    assert settings.read_toml(tmp_path / "s.toml", "s.toml") == {"description": words}


def test_a_long_list_of_windows_reads_from_one_line_and_from_its_recorded_form(tmp_path):
    windows = ",".join(f"{{at={at}.5,duration=0.25}}" for at in range(6000))
    (tmp_path / "s.toml").write_text(f"schedule.windows=[{windows}]")
    scenario = load_scenario(tmp_path / "s.toml")
    assert len(scenario.schedule.windows) == 6000
    assert from_toml(to_toml(scenario), "recorded") == scenario


def test_the_limit_on_marks_leaves_room_for_the_longest_lists():
    window = "[[schedule.windows]]\nat=1\nduration=1\n\n"
    marks = sum(map((3 * window + "accuracy_m=1\nlead=1\n").count, "[]=\n"))
    assert MAX_LISTED * marks < 0.9 * settings.MAX_MARKS


TRICKY = st.text("a.\"'\\#[]{}=,\n ", max_size=30)


@given(
    st.dictionaries(st.text("a\"'\\#[=", max_size=5), TRICKY | st.lists(TRICKY | st.floats(0, 1))),
    st.booleans(),
)
def test_the_guard_follows_strings_as_tomllib_does(values, multiline):
    text = tomli_w.dumps(values, multiline_strings=multiline)
    assert settings.parse_toml(text, "s") == values
    with pytest.raises(InputError, match=f"line {text.count(chr(10)) + 1}: this nests"):
        settings.parse_toml(text + DOTTED[:99] + "=1", "s")
