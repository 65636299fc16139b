"""What `ncb-send` says."""

from ncbroadcast.cli.display import Display
from ncbroadcast.cli.text import counted, duration, in_natural_order, quantity
from ncbroadcast.errors import Status
from ncbroadcast.events import Event, Listening, Peer, Started, Summary

_NAMES_LISTED = 20
_SAVINGS = {"zeros": "as zeros", "reused": "already there", "compression": "by compression"}


class SenderDisplay(Display):
    def __init__(self, expected: int | None, *, live: bool, json: bool, quiet: bool, verbose: bool) -> None:
        super().__init__(json=json, quiet=quiet, verbose=verbose)
        self._expected, self._live = expected, live

    def _describe(self, event: Event) -> None:
        if isinstance(event, Started) and self._live:
            self.say(f"Sending what comes to {event.title}, until Ctrl-C")
        elif isinstance(event, Listening) and (self._expected or not self._live):
            self.say(f"Waiting for {counted(self._expected, 'receiver') if self._expected else 'receivers'}")
        elif isinstance(event, Started):
            size = "a stream" if event.size is None else quantity(event.size, "B")
            self.say(f"Sending {event.title} ({size})")
        elif isinstance(event, Peer):
            self._describe_peer(event)
        elif isinstance(event, Summary):
            self._summarise(event)

    def _describe_peer(self, peer: Peer) -> None:
        who = f"{peer.name} ({peer.address})"
        if peer.status == "joined":
            self.say(f"{who} joined{', by unicast' if peer.unicast else ''}")
        elif peer.status == "left":
            self.say(f"{who} left: {peer.reason}")
        elif peer.status == Status.VERIFIED:
            self.detail(f"{who} verified, at {peer.loss:.1%} loss")
        else:
            self.say(f"{who} failed ({peer.status}): {peer.reason}", failure=True)

    def _summarise(self, summary: Summary) -> None:
        self.end_transfer(None, summary.dropped)
        verified = [peer.name for peer in summary.receivers if peer.status == Status.VERIFIED]
        failed = [
            f"{peer.name} ({peer.status})" for peer in summary.receivers if peer.status != Status.VERIFIED
        ]
        if verified:
            total = counted(max(self._expected or 0, len(summary.receivers)), "receiver")
            took = f"{quantity(summary.bytes, 'B')} in {duration(summary.seconds)}"
            self.say(f"{len(verified):,} of {total} verified {took}:")
            self.say(f"  {_listed(verified)}")
            self._account_for_savings(summary)
        if not summary.ok:
            self.say(
                f"Failed: {summary.reason}{'; no copy at ' + _listed(failed) if failed else ''}", failure=True
            )

    def _account_for_savings(self, summary: Summary) -> None:
        wire = f"{quantity(summary.wire_bytes, 'B')} on the wire"
        savings = [f"{quantity(size, 'B')} {_SAVINGS[how]}" for how, size in summary.saved.items() if size]
        if summary.up_to_date:
            self.say(f"They were already up to date: {wire}")
            return
        if savings:
            self.say(f"{wire}; saved {', '.join(savings)}")
        source, fewest = summary.systematic_packets, summary.fewest_packets
        sent = source + summary.coded_packets
        if not summary.coded_packets:
            self.say(f"Sent {counted(sent, 'packet')}, and none needed repair")
        elif source and not summary.saved.get("reused"):
            self.say(
                f"Sent {sent:,} packets for {counted(source, 'source packet')}: {sent / source:.3f} each"
            )
            self.say(f"That is {sent / fewest - 1:.1%} over {fewest:,}, the fewest for the losses seen")


def _listed(names: list[str]) -> str:
    rest = len(names) - _NAMES_LISTED
    ordered = sorted(names, key=in_natural_order)
    return ", ".join(ordered[:_NAMES_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")
