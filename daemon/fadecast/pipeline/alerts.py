"""When an alert is raised, and when its episode ends. Sending is the job of `runtime.notifier`."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from fadecast.features.spec import WINDOW_S
from fadecast.pipeline.forecasts import window_end_day
from fadecast.pipeline.stored_formats import unpack_summary
from fadecast.pipeline.warnings import alarm_text
from fadecast.pipeline.windows import WindowPlan
from fadecast.samples import DAY_S
from fadecast.settings import Alerts
from fadecast.workspace import Lab
from fadecast_storage import alerts as stored
from fadecast_storage.records import Alert, Forecast

_ONCE_A_LIFE = ("eol_near", "eol_reached", "knee_passed", "fade_faster", "sudden_loss", "short", "soft_short")
KINDS = (*_ONCE_A_LIFE, "silent", "over_temperature", "retraining_failed")
OLD_DATA_S = 2 * DAY_S  # an older event is history from a replay or an import, and not news
_COOLED_C = 2.0  # under the limit, so that a cell that hovers at it raises one alert


@dataclass(frozen=True, slots=True)
class Signal:
    """A report that an alert's condition holds or, if it has no message, that the condition has passed."""

    at_s: float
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


def life_signals(
    settings: Alerts, since: int, plan: WindowPlan, earlier: Sequence[Forecast], fresh: Sequence[Forecast]
) -> list[Signal]:
    """List the signals of the windows from `since` on, in order. `earlier` and `fresh` are their forecasts."""
    if plan.first_s is None:
        return []
    history = {row.window_index: row for row in (*earlier, *fresh)}
    signals: list[Signal] = []
    for before, (index, row) in zip([None, *plan.rows.values()], plan.rows.items(), strict=False):
        if index < since:
            continue
        if row.new_cell_s is not None and row.new_cell_s != (before and before.new_cell_s):
            signals += [Signal(row.new_cell_s, kind) for kind in _ONCE_A_LIFE]
        alarms = unpack_summary(row.summary).alarms if row.summary else {}
        signals += [Signal(row.last_s, kind, alarm_text(kind, figure)) for kind, figure in alarms.items()]
        if before and before.summary and row.eol_s is None and row.next_index is not None:
            passed = [kind for kind in unpack_summary(before.summary).alarms if kind not in alarms]
            signals += [Signal(row.last_s, kind) for kind in passed]
        if row.eol_s is not None:
            day = (row.eol_s - plan.first_s) / DAY_S
            signals.append(Signal(row.eol_s, "eol_reached", f"It reached end of life on day {day:.1f}."))
        elif index in history and row.next_index is not None:
            then = history.get(index - round(2 * settings.faster_than_days))
            signals += _forecast_signals(settings, history[index], then, plan.first_s)
    return signals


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
            alert = Alert(subject, signal.kind, signal.message, daemon, signal.at_s, now_s, delivery, delivery)
            stored.add(connection, alert)


def _may_send(lab: Lab, connection: Connection, signal: Signal, daemon: str | None, now_s: float) -> bool:
    """News is always sent. Old data gets a small allowance if it came over MQTT, and none from files."""
    if abs(now_s - signal.at_s) <= OLD_DATA_S:
        return True
    allowed = lab.settings.alerts.old_data_per_hour
    return daemon is not None and stored.sent_late_count(connection, now_s - 3600, OLD_DATA_S) < allowed
