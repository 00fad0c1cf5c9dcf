"""When an alert is raised, and when its episode ends. Sending is the job of `runtime.notifier`."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from sqlalchemy import Connection

from fadecast.features.spec import WINDOW_S
from fadecast.pipeline.forecasts import Moment, window_end_day
from fadecast.pipeline.health_warnings import soft_short_text, sudden_loss_text
from fadecast.pipeline.warnings import short_text
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import DAY_S
from fadecast.settings import Alerts
from fadecast.workspace import Lab
from fadecast_storage import alerts as stored
from fadecast_storage import derived
from fadecast_storage.records import Alert, Cell, Forecast, Status

_ONCE_A_LIFE = ("eol_near", "eol_reached", "knee_passed", "fade_faster", "sudden_loss", "short", "soft_short")
KINDS = (*_ONCE_A_LIFE, "silent", "over_temperature", "retraining_failed")
OLD_DATA_S = 2 * DAY_S  # an older event is history from a replay or an import, and not news
_SAME_START_DAYS = 0.5  # later cycles may move the guess at when a cell took the channel by a cycle or two
_COOLED_C = 2.0  # under the limit, so that a cell that hovers at it raises one alert


@dataclass(frozen=True, slots=True)
class Signal:
    """A report that an alert's condition holds or, if it has no message, that the condition has passed."""

    at_s: float | None  # None for a table with no dates, which is never news
    kind: str
    message: str | None = None


def heat_signals(settings: Alerts, open_window: int | None, plan: WindowPlan) -> Iterator[Signal]:
    """Say for each new window whether the cell was too hot in it, or had cooled again."""
    for index, built in plan.rebuilt.items():
        if built.hottest is None or (open_window is not None and index < open_window):
            continue
        (degrees, at_s), row, limit = built.hottest, plan.rows[index], settings.max_temperature_c
        if degrees > limit:
            yield Signal(at_s, "over_temperature", f"It reached {degrees:.1f} °C, over the limit of {limit:g} °C.")
        elif row.next_index is not None and degrees < limit - _COOLED_C:
            yield Signal(row.last_s, "over_temperature")


class Watcher:
    """Follows a cell through its new windows to the present, and gathers what each says of its life."""

    def __init__(self, settings: Alerts, connection: Connection, cell: Cell, old: Status) -> None:
        self._settings, self._start_day, self._signals = settings, old.start_day or 0.0, list[Signal]()
        self._lag = round(2 * settings.faster_than_days)
        self._earlier = cache(
            lambda: {row.window_index: row for row in derived.last_forecasts(connection, cell.id, self._lag)}
        )

    def see(self, moment: Moment, row: Forecast, at_s: float) -> None:
        """Take in a window that has closed, with its forecast."""
        if self._settings.enabled:
            self._signals += self._life_signals(moment, at_s)
            then, self._earlier()[row.window_index] = self._earlier().get(row.window_index - self._lag), row
            if row.basis != "observed" and not moment.health.doubt:
                self._signals += _forecast_signals(self._settings, row, then, moment.first_s or 0.0)

    def finish(self, now: Moment, at_s: float | None) -> list[Signal]:
        """Take in the present, and return all the signals in order. A table with no dates has no time."""
        return [*self._signals, *self._life_signals(now, at_s)]

    def _life_signals(self, moment: Moment, at_s: float | None) -> Iterator[Signal]:
        health, end = moment.health, moment.end
        if abs(moment.start_day - self._start_day) > _SAME_START_DAYS:  # another cell has alerts of its own
            yield from (Signal(at_s, kind) for kind in _ONCE_A_LIFE)
        self._start_day = moment.start_day
        collapse, efficiency = moment.summary.channel.collapse if moment.summary else None, health.efficiency
        yield Signal(at_s, "sudden_loss", sudden_loss_text(health.sudden_loss) if health.sudden_loss else None)
        yield Signal(at_s, "short", short_text(collapse) if collapse and collapse.is_dead_short else None)
        if efficiency and efficiency.is_leaking:
            yield Signal(at_s, "soft_short", soft_short_text(efficiency))
        elif not efficiency or efficiency.is_sound:
            yield Signal(at_s, "soft_short")
        if end is None:
            yield Signal(at_s, "eol_reached")
        elif (day := end.day[1]) == day:
            yield Signal(
                moment.first_s and moment.first_s + day * DAY_S,
                "eol_reached",
                f"It reached end of life on day {day:.1f}.",
            )
        elif end.cycle[1] >= 0:
            yield Signal(None, "eol_reached", f"It reached end of life at cycle {end.cycle[1]:,.0f}.")


def _forecast_signals(settings: Alerts, now: Forecast, then: Forecast | None, first_s: float) -> Iterator[Signal]:
    if now.eol_day is None or now.eol_day_low is None:
        return
    at_s, day = float((now.window_index + 1) * WINDOW_S), window_end_day(now.window_index, first_s)
    if now.basis == "model" and now.knee_day is not None and now.knee_day <= day:
        yield Signal(at_s, "knee_passed", f"It passed its knee on about day {now.knee_day:.1f}.")
    if then and then.eol_day and then.eol_day_low is not None and then.basis == now.basis == "model":
        if now.eol_day < then.eol_day_low:
            text = f"It is fading faster than forecast: end of life moved from day {then.eol_day:.1f}"
            yield Signal(at_s, "fade_faster", f"{text} to day {now.eol_day:.1f}.")
        elif now.eol_day >= then.eol_day:
            yield Signal(at_s, "fade_faster")
    # The general model's interval is too wide to act on until even its late end is near.
    end = now.eol_day if now.basis == "model" else now.eol_day_high
    if end is not None and end - day <= settings.eol_near_days:
        text = f"End of life is forecast in {max(now.eol_day - day, 0):.1f} days, on day {now.eol_day:.1f}."
        yield Signal(at_s, "eol_near", text)
    elif now.eol_day_low - day > 2 * settings.eol_near_days:  # far enough that it does not come and go
        yield Signal(at_s, "eol_near")


def apply_signals(
    lab: Lab, connection: Connection, subject: str, signals: Sequence[Signal], daemon: str | None
) -> None:
    """Raise each condition that is new and clear each that has passed. `daemon` is None for imported data."""
    if not signals or not lab.settings.alerts.enabled:
        return
    lasting, now_s = stored.active_kinds(connection, subject), time.time()
    for signal in signals:
        if signal.message is None and signal.kind in lasting:
            lasting.remove(signal.kind)
            stored.clear(connection, subject, signal.kind, now_s)
        elif signal.message is not None and signal.kind not in lasting:
            lasting.add(signal.kind)
            delivery = "due" if _may_send(lab, connection, signal, daemon, now_s) else "held"
            alert = Alert(subject, signal.kind, signal.message, daemon, signal.at_s or now_s, now_s, delivery, delivery)
            stored.add(connection, alert)


def _may_send(lab: Lab, connection: Connection, signal: Signal, daemon: str | None, now_s: float) -> bool:
    """News is always sent. Old data gets a small allowance if it came over MQTT, and none from files."""
    if signal.at_s is None:
        return False
    if abs(now_s - signal.at_s) <= OLD_DATA_S:
        return True
    allowed = lab.settings.alerts.old_data_per_hour
    return daemon is not None and stored.sent_late_count(connection, now_s - 3600, OLD_DATA_S) < allowed
