"""The rows of `navsim reproduce`."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

STAND_IN = "simulated stand-in"


@dataclass(frozen=True)
class Row:
    study: str
    quantity: str
    published: float | None
    """Only a result that the paper reports. These rows alone can agree."""
    ours: float
    """The mean, if there were several runs."""
    agrees: bool | None
    unit: str
    input: str
    tolerance: str | None
    ours_range: tuple[float, float] | None
    target: str | None
    """A check that is not counted as agreement: a limit of our own, or a paper's figure that is no result."""
    meets_target: bool | None

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass
class Sheet:
    """Gathers the rows of one study on one input."""

    study: str
    input: str
    rows: list[Row] = field(default_factory=list)

    def add(
        self,
        quantity: str,
        ours: ArrayLike,
        unit: str = "",
        published: float | None = None,
        *,
        share: float | None = None,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        """`share` of the published value, or a limit, says when it agrees; without one, what we aim for."""
        values = np.atleast_1d(np.asarray(ours, float))
        mean, rule, passed = float(values.mean()), None, None
        if share is not None and published is not None:
            rule, passed = f"within {100 * share:g} %", abs(mean - published) <= share * published
        elif at_least is not None:
            rule, passed = f"at least {at_least:g} {unit}".rstrip(), mean >= at_least
        elif at_most is not None:
            rule, passed = f"at most {at_most:g} {unit}".rstrip(), mean <= at_most
        known, passed = published is not None, passed if passed is None else bool(passed)
        self.rows.append(
            Row(
                study=self.study,
                quantity=quantity,
                published=published,
                ours=mean,
                agrees=passed if known else None,
                unit=unit,
                input=self.input,
                tolerance=rule if known else None,
                ours_range=(float(values.min()), float(values.max())) if len(values) > 1 else None,
                target=None if known else rule,
                meets_target=None if known else passed,
            )
        )

    def check(
        self, quantity: str, ours: ArrayLike, unit: str, printed: float, role: str, share: float
    ) -> None:
        """Against a printed figure that is no result of the paper's filter. `role` says what it is."""
        self.add(quantity, ours, unit, printed, share=share)
        row = self.rows.pop()
        target = f"{row.tolerance} of the paper's {role}, {printed:,.10g} {unit}".rstrip()
        self.rows.append(
            replace(row, published=None, agrees=None, tolerance=None, target=target, meets_target=row.agrees)
        )
