import os

import pytest

from tests.storage import oracle
from tests.storage.rsync import require_rsync
from tests.support.tools import unavailable


@pytest.mark.parametrize("seed", range(48))
def test_a_random_tree_is_mirrored_as_rsync_mirrors_it(tmp_path, seed):
    require_rsync()
    if os.geteuid():
        unavailable("owners and devices need root")
    oracle.check(seed, tmp_path)
