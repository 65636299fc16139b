"""Notices when a path starts to lose more than it did, allowing for chance and for bursts."""

import math
from collections import deque
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants


class Count(NamedTuple):
    sent: float = 0.0
    heard: float = 0.0

    @property
    def delivery(self) -> float:
        return self.heard / self.sent if self.sent else 1.0

    def plus(self, other: "Count", times: float = 1.0) -> "Count":
        return Count(self.sent + times * other.sent, self.heard + times * other.heard)


class Alarm(NamedTuple):
    run: Count  # the latest datagrams, which fell short
    usual: Count  # those before them


class Loss:
    """An alarm stands until a trial has shown whose loss it is: ours, or the medium's."""

    def __init__(self) -> None:
        self.total = self.recent = Count()
        self.alarm: Alarm | None = None
        self._suspicion: Alarm | None = None
        self.usual = Count()  # what trials have shown the medium alone to deliver
        self.partly_ours = False  # whether one has shown that we caused some of it
        self._history = deque([Count()], maxlen=256)  # `total` at the end of each bin since then
        self._scatter, self._expected_scatter = constants.PRESUMED_BURSTINESS / 2, 1 / 2

    @property
    def is_tried(self) -> bool:
        return self.usual.sent > 0

    @property
    def burstiness(self) -> float:
        """How many times the variance of independent losses this path shows."""
        return max(1.0, self._scatter / self._expected_scatter)

    @property
    def of_medium(self) -> float:
        overall = 1 - self.total.delivery
        return min(overall, 1 - self.usual.delivery) if self.partly_ours else overall

    @property
    def least_usual(self) -> float:
        """The delivery below which loss is taken to be ours, pending a trial."""
        return min(constants.PRESUMED_DELIVERY, self.usual.delivery * constants.TRIAL_GAIN)

    @property
    def expected(self) -> float:
        """What the next packets can be expected to suffer, erring low."""
        known = self.total.sent >= constants.LOSS_MEMORY
        return min(self.of_medium, 1 - self.recent.delivery) if known else 0.0

    def add(self, sample: Count) -> None:
        self.total = self.total.plus(sample)
        self.recent = sample.plus(self.recent, math.exp(-sample.sent / constants.LOSS_MEMORY))
        history = self._history
        if self.total.sent - history[-1].sent < constants.BIN_DATAGRAMS:
            return
        history.append(self.total)
        if self.alarm is None and self._suspicion:
            self._confirm(self._suspicion, self.total.plus(history[-2], -1))
        elif self.alarm is None:
            self._suspicion = self._find_shortfall()
            if not self._suspicion and len(history) > 4:  # older bins, since the newest may start an alarm
                self._measure_scatter(history[-3].plus(history[-4], -1), history[-4].plus(history[-5], -1))

    def shortfall(self, count: Count, usual: Count) -> float:
        """By how many standard deviations one delivery is below another, by the G-test."""
        if not (count.sent and usual.sent):
            return 0.0
        evidence = _log_likelihood(count) + _log_likelihood(usual) - _log_likelihood(count.plus(usual))
        return math.copysign(math.sqrt(2 * abs(evidence) / self.burstiness), usual.delivery - count.delivery)

    def share_that_fits(self, count: Count) -> float:
        """Of what was sent, were the loss beyond the usual ours."""
        usual = self.alarm.usual.delivery if self.alarm else self.least_usual
        presumed = Count(constants.LOSS_MEMORY, constants.LOSS_MEMORY * usual)
        return min(1.0, count.delivery / usual) if self.shortfall(count, presumed) > 1 else 1.0

    def handle_trial(self, count: Count) -> None:
        if count.sent >= constants.BIN_DATAGRAMS / 2:
            agrees = self.is_tried and abs(self.shortfall(count, self.usual)) < constants.LIKELY
            self.usual = count.plus(self.usual, min(1.0, 3 * count.sent / self.usual.sent) if agrees else 0)

    def judge(self, before: Count, trial: Count) -> bool:
        """Whether some of the loss before a trial was ours."""
        return max(self.shortfall(before, each) for each in (trial, self.usual)) > constants.LIKELY

    def forget(self) -> None:
        """Starts afresh, after a spell that says nothing of what is usual."""
        self.alarm = self._suspicion = None
        self._history.clear()
        self._history.append(self.total)

    def _confirm(self, suspicion: Alarm, following: Count) -> None:
        """One fade can be of any length, and is over once we hear of it. Loss that we cause goes on."""
        run, usual = suspicion
        if run.sent > constants.LOSS_MEMORY or 2 * following.delivery < run.delivery + usual.delivery:
            self.alarm = Alarm(run.plus(following), usual)
        else:
            self._measure_scatter(run, usual)
            self.forget()

    def _find_shortfall(self) -> Alarm | None:
        history, alarm, worst, bins = self._history, None, constants.SIGNIFICANT, 1
        # All that followed a trial, held against it, is one test and not many.
        since = self.total.plus(history[0], -1)
        if since.heard == since.sent:
            return None
        worse = (
            since.sent > self.usual.sent and since.delivery < self.usual.delivery - constants.NEGLIGIBLE_LOSS
        )
        if worse and self.shortfall(since, self.usual) > constants.LIKELY:
            alarm = Alarm(since, self.usual)
        while bins < len(history):
            split = history[-1 - bins]
            run, usual = self.total.plus(split, -1), split.plus(history[0], -1).plus(self.usual)
            if not self.is_tried and usual.heard <= constants.PRESUMED_DELIVERY * usual.sent:
                usual = Count(constants.LOSS_MEMORY, constants.LOSS_MEMORY * constants.PRESUMED_DELIVERY)
            if run.delivery < usual.delivery and (shortfall := self.shortfall(run, usual)) > worst:
                alarm, worst = Alarm(run, usual), shortfall
            bins += (bins + 1) // 2
        return alarm

    def _measure_scatter(self, this: Count, last: Count) -> None:
        pooled = this.plus(last).delivery
        scatter = (this.delivery - last.delivery) ** 2 / (1 / this.sent + 1 / last.sent)
        kept = 1 - constants.BIN_DATAGRAMS / constants.LOSS_MEMORY * pooled * (1 - pooled)
        self._scatter = kept * self._scatter + min(scatter, 8 * self.burstiness * pooled * (1 - pooled))
        self._expected_scatter = kept * self._expected_scatter + pooled * (1 - pooled)


def _log_likelihood(count: Count) -> float:
    sent, heard = count
    lost = sent - heard
    return heard * math.log(heard / sent) + lost * math.log(lost / sent) if heard > 0 and lost > 0 else 0.0
