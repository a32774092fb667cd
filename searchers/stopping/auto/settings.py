"""Every tuned number of the scheduler `auto`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class HalvingSettings:
    """A rung's *agreement* is the rank correlation of its levels with the final values."""

    rungs: tuple[float, ...] = (1 / 27, 1 / 9, 1 / 3)  # as shares of a training

    usual_share: float = 0.3  # of a rung's trials that go on, at the usual agreement
    usual_agreement: float = 0.6
    usual_weight: float = 4  # in finished trainings, of that against the measured agreement
    share_by_agreement: float = 0.7  # how much the share rises as the agreement falls
    least_finished: int = 3  # trainings that a search should end with, however few trials it has
    # Trainings that are all cut never show that a slow starter can win. So some run whole, whatever their start.
    whole_share: float = 0.2  # of the epochs
    whole_by_the_end: int = 10  # of a budget of trials
    slow_place: float = 0.5  # all do while the leader is further down than this in the ranking of a rung
    whole_after: float = 8  # trainings' worth of epochs, before which a quick result matters more

    least_doubt: float = 0.05  # the variance of a forecast's normal score
    doubt_by_disagreement: float = 0.12  # times 1 / agreement^2 - 1, what is added to that
