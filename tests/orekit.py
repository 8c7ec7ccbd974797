"""The reference values of tests/reference, and settings that match theirs."""

from pathlib import Path

import numpy as np

from protocols import gpstime

FOLDER = Path(__file__).parent / "reference"
START_NS = gpstime.parse("2024-03-01T00:00:00", "UTC")
STATE_GCRF = np.array([5398265.525, -4578062.092, 0, -696.994909, -810.265823, 7427.792115])
GRAVITY_ONLY = {"sun_moon": False, "solid_tides": False, "drag": False, "radiation": False}


def table(name):
    """GPS times, and the other columns."""
    rows = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1)
    return START_NS + np.round(rows[:, 0] * 1e9).astype(np.int64), rows[:, 1:]


def write_egm96(path):
    rows = (FOLDER / "egm96_70x70_normalized.csv").read_text().splitlines()[1:]
    head = "earth_gravity_constant 3.986004415e14\nradius 6378136.3\nmax_degree 70\nnorm fully_normalized\n"
    body = "".join(f"gfc {row.replace(',', ' ')}\n" for row in ["0,0,1,0", *rows])
    path.write_text(f"product_type gravity_field\n{head}tide_system tide_free\nend_of_head\n{body}")
    return path
