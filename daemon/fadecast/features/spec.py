"""What the features need to know about a kind of cell."""

from dataclasses import dataclass

WINDOW_S = 43_200  # window k starts at Unix time k * WINDOW_S, which is 00:00 or 12:00 UTC
REST_C = 0.005  # a current under this C-rate is sensor noise


@dataclass(frozen=True, slots=True)
class CellSpec:
    nominal_ah: float
    min_v: float
    max_v: float
    eol_fraction: float = 0.8
    max_gap_s: float = 900.0

    @property
    def span_v(self) -> float:
        return self.max_v - self.min_v
