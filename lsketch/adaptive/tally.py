"""A record of how accurate the results of a sequence are, and which of them miss their aim."""

from lsketch.adaptive.step import Report


class Tally:
    """Sums up the reports of a sequence's matrices.

    Attributes:
        option: The name of the option that sets the accuracy: "tolerance" or "rtol".
        aim: That option's value.
        measure: What the option bounds, in words.
        estimates: For each matrix, the estimate of that measure.
        missed: The indices of the matrices whose estimate is above the aim.
        refined: How many matrices took power iterations beyond their start.
        learned: How many sketches were learned.
    """

    def __init__(self, tolerance: float, rtol: float | None = None) -> None:
        if rtol is None:
            self.option, self.aim, self.measure = "tolerance", tolerance, "a relative excess"
        else:
            self.option, self.aim, self.measure = "rtol", rtol, "a residual"
        self.estimates: list[float] = []
        self.missed: list[int] = []
        self.refined = 0
        self.learned = 0

    def add(self, report: Report) -> None:
        """Records the next matrix."""
        if report.excess > self.aim:
            self.missed.append(len(self.estimates))
        self.estimates.append(float(report.excess))
        self.refined += int(report.iterations > 0)
        self.learned += int(report.learned)
