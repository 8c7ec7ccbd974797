import pytest
from formats.orbit_samples import START_NS, instants

from protocols.errors import InputError
from sim.formats.windows import read_windows

SAME = [
    "start,end\n0,570\n5400,6000\n",
    "Start (min);Duration (min)\n90;10\n0;9,5\n",
    "Pass plan\n\nname,start,duration\na,0s,9.5min\nb,1h 30min,10 minutes\n",
    "start,stop\n0:00:00,0:09:30\n1:30:00,1:35:00\n1:34:00,1:40:00\n",
    "start_gps,duration_s\n2024-03-14T12:00:00,570\n2024-03-14 13:30,600\n",
    "gps_on,gps_off\n14/03/2024 11:59:42,14/03/2024 12:09:12\n14/03/2024 13:29:42,14/03/2024 13:39:42\n",
    "2024-03-14T11:59:42Z,2024-03-14T12:09:30 GPS\n2024-03-14T13:29:42Z,2024-03-14T13:39:42Z\n",
]


@pytest.mark.parametrize("text", SAME)
def test_windows_read_the_same_however_they_are_written(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read_windows(tmp_path / "a.csv", START_NS) == [
        tuple(instants([0, 570])),
        tuple(instants([5400, 6000])),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,600\n5400,6000\n", "needs a header row"),
        ("start,end\n45365.5,45365.6\n", "looks like a spreadsheet's date"),
        ("on,off\n600,5400\n", "needs a header row"),
        ("start,end\n0,600\n5400,600\n", "line 3: the window does not end after it starts"),
        ("start,end\n0,600\n700,soon\n", "line 3: 'soon' is neither"),
        ('start,end\n0,"1,200"\n', "decimals or thousands"),
    ],
)
def test_unclear_windows_are_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_windows(tmp_path / "a.csv", START_NS)
