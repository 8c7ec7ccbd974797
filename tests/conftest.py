import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def flight_data():
    """The folder of public flight data, which is not part of the repository."""
    folder = os.environ.get("NAVSIM_FLIGHT_DATA")
    if not folder:
        pytest.skip("NAVSIM_FLIGHT_DATA does not name the folder of public flight data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def egm96(tmp_path_factory):
    """The gravity field of the reference values, as an ICGEM file."""
    import orekit

    return orekit.write_egm96(tmp_path_factory.mktemp("gravity") / "egm96.gfc")
