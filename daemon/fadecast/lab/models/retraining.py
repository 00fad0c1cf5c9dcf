"""One training run for a cell type: fit a candidate, hold it against the active model, store the decision."""

import logging
import os
import time
from dataclasses import fields
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Connection

from fadecast.errors import FadecastError
from fadecast.lab.models.training_cells import load_records
from fadecast.model.life import life_days
from fadecast.model.piecewise.model_file import to_bytes
from fadecast.model.piecewise.options import Options
from fadecast.pipeline import cell_config
from fadecast.pipeline.alerts import Signal, apply_signals
from fadecast.settings import Settings
from fadecast.training.piecewise import MIN_FINISHED, train
from fadecast.training.promotion import compare_with_active
from fadecast.workspace import Lab
from fadecast_storage import database, models
from fadecast_storage.records import TrainingRun

log = logging.getLogger(__name__)

_NEAR_END_PERCENT = 1.0  # a rough test for finished, only to decide when to look properly
_MORE_CELLS, _MORE_WINDOWS = 0.05, 0.25  # either much growth is enough new data
_RETRY_S = 6 * 3600.0  # a run that failed would most likely fail again at once


class BusyError(FadecastError):
    """Another training run holds the database's training lock."""


def options_of(settings: Settings, **overrides: Any) -> Options:
    """Return the training settings, changed by those of the overrides that are not None."""
    given = settings.training.model_dump() | {name: value for name, value in overrides.items() if value is not None}
    return Options(**{field.name: given[field.name] for field in fields(Options)})


def is_due(connection: Connection, type_name: str) -> bool:
    """Tell whether a type should be retrained, from the database alone, so that a restart skips or repeats no run."""
    finished, windows = models.training_counts(connection, type_name, _NEAR_END_PERCENT)
    last = models.last_run(connection, type_name)
    if finished < MIN_FINISHED or last is None:
        return finished >= MIN_FINISHED
    return bool(
        abs(finished - last.finished_cells) >= max(1, _MORE_CELLS * last.finished_cells)
        or windows >= (1 + _MORE_WINDOWS) * last.window_count
        or (last.outcome in ("failed", "waiting") and time.time() - last.at_s > _RETRY_S)
    )


def retrain(lab: Lab, type_name: str, options: Options, force: bool = False) -> TrainingRun:
    """Fit and judge a candidate, and return the decision. All is written at the end, in one transaction."""
    with database.Lock(lab.db, "training") as lock:
        if not lock.hold():
            raise BusyError("Another training run is under way on this database. Try again when it ends.")
        cell_config.adopt_settings(lab, mark_cells=False)
        spec, records = load_records(lab, type_name)
        with lab.db.read() as connection:
            config = cell_config.config_of(connection, type_name, spec)
            run = _new_run(connection, type_name)
        if force:
            candidate = train(records, config.spec, options)
            promoted, reason, scores = True, "Forced, with no comparison.", candidate.scores
        else:
            decision = compare_with_active(records, config.spec, options, config.model)
            candidate, promoted = decision.candidate, decision.promoted
            reason, scores = decision.reason, decision.scores
        data = to_bytes(candidate)
        with lab.db.write() as connection:
            if not force and models.active_id(connection, type_name) != config.model_id:
                promoted, reason = False, "Someone activated another model during the run."
            model_id = cell_config.add_model(connection, type_name, data, "trained")
            outcome, scores = "promoted" if promoted else "refused", cell_config.finite(scores)
            run = replace(run, outcome=outcome, reason=reason, at_s=time.time(), scores=scores, candidate_id=model_id)
            if promoted:
                cell_config.activate(lab, connection, type_name, model_id)
            models.record_run(connection, run)
            apply_signals(lab, connection, type_name, [Signal(run.at_s, "retraining_failed")], lab.daemon)
    return run


def retrain_in_background(lab: Lab, type_name: str) -> None:
    """Retrain for the daemon, at low priority. A failure is recorded and not raised."""
    if hasattr(os, "nice"):
        os.nice(10)
    spec, records = load_records(lab, type_name)
    finished = sum(life_days(record, spec) is not None for record in records)
    if finished < MIN_FINISHED:
        return record_no_model(lab, type_name, "waiting", f"Only {finished} usable cells have finished.")
    try:
        run = retrain(lab, type_name, options_of(lab.settings))
    except BusyError:
        return None
    except FadecastError as error:
        return record_no_model(lab, type_name, "failed", str(error))
    log.info("Retraining %s: %s was %s. %s", type_name, run.candidate_id, run.outcome, run.reason)


def record_no_model(lab: Lab, type_name: str, outcome: str, reason: str) -> None:
    """Record a run that gave no model, and raise an alert if it failed."""
    with lab.db.write() as connection:
        run = replace(_new_run(connection, type_name), outcome=outcome, reason=reason)
        models.record_run(connection, run)
        if outcome == "failed":
            text = f"Retraining {type_name} failed, and its model is unchanged. {reason}"
            log.error("%s", text)
            apply_signals(lab, connection, type_name, [Signal(time.time(), "retraining_failed", text)], lab.daemon)


def _new_run(connection: Connection, type_name: str) -> TrainingRun:
    finished, windows = models.training_counts(connection, type_name, _NEAR_END_PERCENT)
    return TrainingRun(type_name, time.time(), models.active_id(connection, type_name), finished, windows)
