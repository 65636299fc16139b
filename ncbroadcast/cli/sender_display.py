"""What `ncb-send` and `ncb push` say."""

from collections import Counter, defaultdict
from itertools import chain, islice

from ncbroadcast.cli.display import Display
from ncbroadcast.cli.text import counted, duration, in_natural_order, quantity
from ncbroadcast.errors import SUCCESSES, Status
from ncbroadcast.events import Changes, Event, Listening, Peer, Started, Summary
from ncbroadcast.fleet.hosts import fold_hosts
from ncbroadcast.protocol.sender.roster.expected import listed

_ALIKE_SHOWN = 3
_HOOKS_SHOWN = 20
_GROUPS_SHOWN, _CHANGES_SHOWN = 5, 10
_HOSTS_WIDTH = 24
_SAVINGS = {"zeros": "as zeros", "reused": "already there", "compression": "by compression"}
_WORTH_EXPLAINING = 1.0  # seconds
_BOTTLENECKS = {
    "network": "the network",
    "rate": "the rate that was given",
    "source": "reading the source",
    "sender-cpu": "this host's CPU",
    "receiver-link": "the link to {}",
    "receiver-disk": "the disk or output of {}",
    "receiver-cpu": "the CPU of {}",
    "receiver-silent": "waiting for {} to answer",
}


class SenderDisplay(Display):
    """Reports receivers as they join and fail, and then the summary."""

    def __init__(
        self,
        expected: int | None,
        *,
        live: bool,
        json: bool,
        quiet: bool,
        verbose: bool,
        dry_run: bool = False,
    ) -> None:
        super().__init__(json=json, quiet=quiet, verbose=verbose, lists=dry_run or verbose)
        self._dry_run = dry_run
        self._lists_all = dry_run or verbose
        self._first_changes: dict[tuple[str, ...], list[str]] = {}  # by the receivers that made them
        self._expected = expected
        self._live = live
        self._resumable = False
        self._failures: Counter[tuple[str, str]] = Counter()

    def _describe(self, event: Event) -> None:
        if isinstance(event, Started) and self._live:
            self.say(f"Sending what comes to {event.title}, until Ctrl-C")
        elif isinstance(event, Listening) and (self._expected or not self._live):
            self.say(f"Waiting for {counted(self._expected, 'receiver') if self._expected else 'receivers'}")
        elif isinstance(event, Started):
            size = "a stream" if event.size is None else quantity(event.size, "B")
            self.say(f"{'Comparing' if self._dry_run else 'Sending'} {event.title} ({size})")
            self._resumable = event.size is not None and not self._dry_run
        elif isinstance(event, Peer):
            self._describe_peer(event)
        elif isinstance(event, Changes):
            self._list_changes(event)
        elif isinstance(event, Summary):
            self._summarise(event)

    def _describe_peer(self, peer: Peer) -> None:
        who = f"{peer.name} ({peer.address})"
        if peer.status == "joined":
            route = ", by unicast" if peer.unicast else ""
            guest = "" if peer.expected else ", though not expected"
            self.say(f"{who} joined{route}{guest}")
        elif peer.status == "left":
            self.say(f"{who} left: {peer.reason}")
        elif peer.status in SUCCESSES:
            self.detail(f"{who} {peer.status}, at {peer.loss:.1%} loss")
        else:
            self._describe_failure(peer, who)

    def _describe_failure(self, peer: Peer, who: str) -> None:
        """When many fail for one reason, only the first few are shown. The summary names the rest."""
        self._failures[peer.status, peer.reason] += 1
        if self._failures[peer.status, peer.reason] <= _ALIKE_SHOWN:
            self.say(f"{who} failed ({peer.status}): {peer.reason}", failure=peer.expected)

    def _list_changes(self, changes: Changes) -> None:
        note = f" ({', '.join(changes.attributes)})" if changes.attributes else ""
        lines = (f"  {changes.action:9}{path}{note}" for path in changes.paths)
        is_first = changes.receivers not in self._first_changes
        first_lines = self._first_changes.setdefault(changes.receivers, [])
        if self._lists_all:
            self.end_transfer(None, {})
            self.list_lines(chain([f"{_listed(list(changes.receivers))}:"] if is_first else [], lines))
        else:
            first_lines += islice(lines, _CHANGES_SHOWN - len(first_lines))

    def _count_changes(self, summary: Summary) -> None:
        """A first send only creates, so it is not listed unasked."""
        for group in summary.changes[: None if self._lists_all else _GROUPS_SHOWN]:
            counts = ", ".join(f"{count:,} {action}" for action, count in group.counts.items())
            self.say(f"At {_listed(list(group.receivers))}: {counts}")
            if not self._lists_all and group.counts.keys() != {"created"}:
                for line in self._first_changes.get(group.receivers, ()):
                    self.say(line)
                if (rest := sum(group.counts.values()) - _CHANGES_SHOWN) > 0:
                    self.say(f"  and {rest:,} more, which --verbose would list")
        if not self._lists_all and (others := len(summary.changes) - _GROUPS_SHOWN) > 0:
            self.say(f"And {counted(others, 'other list')} of changes, which --verbose would show")

    def _summarise(self, summary: Summary) -> None:
        self.end_transfer(None, summary.dropped)
        counted_peers = [peer for peer in summary.receivers if peer.expected]
        verified = [peer for peer in counted_peers if peer.status in SUCCESSES]
        if verified:
            total = counted(max(self._expected or 0, len(counted_peers)), "receiver")
            took = f"{quantity(summary.bytes, 'B')} in {duration(summary.seconds)}"
            self.say(f"{len(verified):,} of {total} {'compared' if summary.dry_run else 'verified'} {took}:")
        self._list_receivers(summary)
        self._count_changes(summary)
        if summary.dry_run:
            self.say(
                "That was a dry run: nothing " + ("would change" if summary.up_to_date else "was changed")
            )
        elif verified:
            self._account_for_savings(summary)
            self._explain_pace(summary)
        if summary.quick and verified:
            self.say("With --quick, the bytes of files that had the right size and time were not checked")
        if not summary.ok:
            self.say(f"Failed: {summary.reason}{self._lacking(counted_peers)}", failure=True)
        if self._resumable and any(
            peer.status == Status.INTERRUPTED and peer.bytes for peer in counted_peers
        ):
            self.say("Receivers keep what they have: run the same command again to resume")

    def _list_receivers(self, summary: Summary) -> None:
        verified = [peer for peer in summary.receivers if peer.status in SUCCESSES]
        groups: defaultdict[tuple[bool, str], list[str]] = defaultdict(list)
        for peer in sorted(verified, key=lambda peer: not peer.expected):
            groups[peer.expected, peer.version].append(peer.name)
        for (expected, version), names in groups.items():
            start = "  " if expected else "Not expected, and verified too: "
            self.say(f"{start}{_listed(names)} (version {version})")
        for peer in [peer for peer in verified if peer.reason][:_HOOKS_SHOWN]:
            self.say(f"{peer.name} has its copy, but {peer.reason}", failure=True)

    def _explain_pace(self, summary: Summary) -> None:
        if summary.bottlenecks and summary.seconds >= _WORTH_EXPLAINING:
            causes = (
                f"{_BOTTLENECKS[each.cause].format(each.receiver or 'several receivers')} ({each.share:.0%})"
                for each in summary.bottlenecks
            )
            self.say(f"The pace was set by {', '.join(causes)}")

    def _lacking(self, peers: list[Peer]) -> str:
        by_status: defaultdict[str, list[str]] = defaultdict(list)
        for peer in peers:
            if peer.status not in SUCCESSES:
                by_status[peer.status].append(peer.name)
        groups = [f"{_listed(names)} ({status})" for status, names in by_status.items()]
        return f"; no copy at {'; '.join(groups)}" if groups else ""

    def _account_for_savings(self, summary: Summary) -> None:
        wire = f"{quantity(summary.wire_bytes, 'B')} on the wire"
        savings = [f"{quantity(size, 'B')} {_SAVINGS[how]}" for how, size in summary.saved.items() if size]
        if summary.up_to_date:
            self.say(f"They were already up to date: {wire}")
            return
        if savings:
            self.say(f"{wire}; saved {', '.join(savings)}")
        source = summary.systematic_packets
        fewest = summary.fewest_packets
        sent = source + summary.coded_packets
        if not summary.coded_packets:
            self.say(f"Sent {counted(sent, 'packet')}, and none needed repair")
        elif source and not summary.saved.get("reused"):
            self.say(
                f"Sent {sent:,} packets for {counted(source, 'source packet')}: {sent / source:.3f} each"
            )
            self.say(f"That is {sent / fewest - 1:.1%} over {fewest:,}, the fewest for the losses seen")


class PushDisplay(SenderDisplay):
    """Says little until the end, and then has one table, in which hosts that fared alike share a row."""

    def _describe_channel(self, event: Listening) -> str:
        """Leaves out the group, which is private to this push and should not end up in a job's log."""
        return f"Starting the receivers, to send from {event.interface} ({event.address}) port {event.port}"

    def _describe(self, event: Event) -> None:
        if isinstance(event, Peer):
            self.detail(": ".join(filter(None, (event.name, event.status, event.reason))))
        elif not isinstance(event, Listening):
            super()._describe(event)

    def _list_receivers(self, summary: Summary) -> None:
        rows: defaultdict[tuple[str, str, str], list[str]] = defaultdict(list)
        for peer in sorted(summary.receivers, key=lambda peer: peer.status not in SUCCESSES):
            rows[peer.status, peer.version, peer.reason or ("by unicast" if peer.unicast else "")].append(
                peer.name
            )
        folded = {row: fold_hosts(names) for row, names in rows.items()}
        width = min(_HOSTS_WIDTH, max(map(len, ["hosts", *folded.values()])))
        self.say(f"  {'hosts':{width}}  {'result':11}  version  note")
        for (status, version, note), hosts in folded.items():
            failure = status not in SUCCESSES or note not in ("", "by unicast")
            self.say(f"  {hosts:{width}}  {status:11}  {version:7}  {note}".rstrip(), failure=failure)

    def _lacking(self, peers: list[Peer]) -> str:
        return ""


def _listed(names: list[str]) -> str:
    return listed(sorted(names, key=in_natural_order))
