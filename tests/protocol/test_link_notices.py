"""What a receiver says of a link that goes and comes back."""

import pytest

from tests.support.virtual import World


@pytest.mark.parametrize("outage", [5.0, 5.1, 5.2, 5.3])
def test_the_return_is_told_however_soon_the_transfer_then_ends(outage):
    world = World()
    receiver = world.add_receiver()
    sender = world.add_sender(200_000, receivers=1, mbit=20)
    world.at(0.06, lambda: setattr(receiver.link, "up", False))
    world.at(outage, lambda: setattr(receiver.link, "up", True))
    world.run()
    assert sender.summary.ok
    assert [len(receiver.notices(kind)) for kind in ("link-down", "link-up")] == [1, 1]
