"""A spell at a lower rate, which shows whether loss is ours or the medium's."""

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.loss import Count
from ncbroadcast.protocol.congestion.path import Mark, Path, Reading, Span


class Trial:
    """Sends a little less than what got through, step by step, until the loss stops falling.

    What arrives then is what the medium alone allows, and from that follows the capacity. One step is
    usually enough, but a policer's burst makes too much seem to get through at first.
    """

    def __init__(self, suspect: Reading, rate: float, pause: float, now: float) -> None:
        self.path, loss = suspect.path, suspect.path.loss
        self.was_ours = False
        datagrams = max(
            2 * constants.BIN_DATAGRAMS, loss.alarm.run.sent if loss.alarm else constants.LOSS_MEMORY
        )
        span = self.path.span(max(constants.SHORTEST_SPAN, 2 * pause), datagrams)
        crossing = min(span.crossing, span.sending)
        if span.idle:
            crossing = max(crossing, min(rate, suspect.span.crossing))
        self.fallback = min(rate, max(crossing, suspect.span.crossing) * constants.GROWTH)
        count = span.tally if loss.alarm else loss.recent
        # The last span that lost more than the one after it, and the span before the present step.
        self._lossy = self._previous = span._replace(sending=crossing, crossing=crossing, tally=count)
        self._evidence = loss.alarm.run if loss.alarm else loss.recent
        self._pause, self._steps = pause, 0
        self._waited = self._least_wait()
        self._starts: dict[Path, Mark] = {}
        # Before the first trial, for all that we know, even the first datagrams were sent too fast.
        self._step_down(min(rate, self._lossy.capacity(loss.usual.delivery)), now + suspect.queue)

    @property
    def capacity(self) -> float:
        """If the loss was ours."""
        return max(self.rate, self._lossy.capacity(self.path.loss.usual.delivery))

    @property
    def queue(self) -> float:
        """The seconds that stood in the queue when it began."""
        return max(0.0, self._waited - self.path.delay.pause)

    def handle_sample(self, path: Path) -> None:
        if path.latest.departure.time > self._began:
            self._starts.setdefault(path, path.latest)

    def is_over(self, round: float, now: float) -> bool:
        start, latest, loss = self._starts.get(self.path), self.path.latest, self.path.loss
        if not start or latest.departure.time < start.departure.time + self.seconds:
            return now > self._began + self.seconds + 2 * round + constants.LONGEST_TRIAL  # it has gone quiet
        span = Span.between(start, latest)
        before = self._previous.tally if self._steps > 1 else self._evidence
        change = loss.shortfall(before, span.tally)
        if change > constants.LIKELY:
            self._lossy = self._previous
        if self._steps < constants.FLAT_ROUNDS and (
            self._is_queued(start) or not self._has_settled(span.tally, change)
        ):
            self._previous = span
            self._step_down(
                min(self.rate, span.capacity(loss.usual.delivery if loss.is_tried else constants.TRIAL_GAIN)),
                now,
            )
            return False
        for path, first in self._starts.items():
            path.loss.handle_trial(Span.between(first, path.latest).tally)
            path.delay.handle_drained(first.departure.time)
        self.was_ours = loss.judge(self._evidence, span.tally)
        for path in self._starts:
            path.loss.partly_ours |= self.was_ours
        return True

    def _least_wait(self) -> float:
        return self.path.delay.least(max(constants.SHORTEST_SPAN, self._pause))

    def _is_queued(self, start: Mark) -> bool:
        """Whether the queue that stood before is no shorter, so that even this rate may overflow it."""
        standing = max(2 * constants.NOISE_SECONDS, (self._waited - self._pause) * constants.TRIAL_GAIN)
        draining = self.path.latest.round_trip < start.round_trip - constants.NOISE_SECONDS
        return self._least_wait() - self._pause > standing and not draining

    def _has_settled(self, count: Count, change: float) -> bool:
        """Whether a yet lower rate would lose no less. `change` is this step's, in standard deviations."""
        loss = self.path.loss
        if count.delivery > 1 - 2 * constants.NEGLIGIBLE_LOSS:
            return True
        if loss.is_tried and abs(loss.shortfall(count, loss.usual)) < constants.LIKELY:
            return True
        plausible = self._steps > 1 or (not loss.is_tried and count.delivery >= constants.PRESUMED_DELIVERY)
        return plausible and abs(change) < constants.LIKELY

    def _step_down(self, through: float, begins: float) -> None:
        self.rate = max(constants.LEAST_RATE, constants.TRIAL_GAIN * through)
        datagrams = min(
            constants.LOSS_MEMORY, 2 * constants.BIN_DATAGRAMS * max(2, self.path.loss.burstiness)
        )
        seconds = min(constants.LONGEST_TRIAL, datagrams * self.path.datagram_bytes / self.rate)
        self.seconds = max(seconds, constants.SHORTEST_SPAN, self._pause)
        self._began, self._steps = begins, self._steps + 1
        self._starts.clear()
