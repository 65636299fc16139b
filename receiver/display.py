"""What `ncb-recv` says."""

from ncbroadcast.cli.display import Display
from ncbroadcast.cli.text import duration, quantity
from ncbroadcast.errors import Status
from ncbroadcast.events import Event, Listening, Received, Started


class ReceiverDisplay(Display):
    def _describe(self, event: Event) -> None:
        if isinstance(event, Listening):
            self.say("Waiting for a sender")
        elif isinstance(event, Started):
            size = "a stream" if event.size is None else quantity(event.size, "B")
            self.say(f"Receiving {event.title} ({size}) from {event.sender}")
        elif isinstance(event, Received):
            self.end_transfer(event.transfer, event.dropped)
            if event.ok:
                took = f"{quantity(event.bytes, 'B')} in {duration(event.seconds)}"
                how = "already up to date" if event.up_to_date else f"at {event.loss:.1%} loss"
                self.say(f"Verified {event.title}: {took}, {how}")
            elif event.status == Status.PLANNED:
                self.say(f"That was a dry run of {event.title}: nothing was changed")
            else:
                self.say(f"Failed to receive {event.title} ({event.status}): {event.reason}", failure=True)
