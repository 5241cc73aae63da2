"""The end-to-end tests' fixtures, loop devices, and one Ceph cluster for the whole run."""

import pytest
from cluster import running_cluster
from e2e.conftest import *  # noqa: F401, F403
from harness.loops import loops  # noqa: F401


@pytest.fixture(scope="session")
def cluster():
    with running_cluster() as running:
        yield running
