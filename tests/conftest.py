import os
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def real_data():
    """Give the folder of a real data set, or skip the test where it is absent."""
    root = Path(os.environ.get("FUSION_APP_TEST_DATA", REPOSITORY.parent / "shared" / "data"))

    def locate(name):
        if not (root / name).is_dir():
            pytest.skip(f"The real data set {name} is not in {root}; set FUSION_APP_TEST_DATA.")
        return (root / name).resolve()

    return locate


@pytest.fixture
def study(tmp_path):
    from tests.study import write_study

    return write_study(tmp_path / "bids")
