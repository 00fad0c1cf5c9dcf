"""One training run for a cell type: fit a candidate, hold it against the active model, store the decision."""

import logging
import os
import time
from dataclasses import fields

from sqlalchemy import Connection

from fadecast.errors import FadecastError
from fadecast.model.artifact import to_bytes
from fadecast.model.lives import life_days
from fadecast.model.options import Options
from fadecast.model.promotion import challenge
from fadecast.model.training import MIN_FINISHED, train
from fadecast.service import registry
from fadecast.service.alerts import Signal, apply_signals
from fadecast.service.lab import Lab
from fadecast.service.records import load_records
from fadecast.settings import Settings
from fadecast_storage import database, models
from fadecast_storage.database import Row

log = logging.getLogger(__name__)

_NEAR_END_PERCENT = 1.0  # a rough test for finished, only to decide when to look properly
_MORE_CELLS, _MORE_WINDOWS = 0.05, 0.25  # either much growth is enough new data
_RETRY_S = 6 * 3600.0


class BusyError(FadecastError):
    pass


def options_of(settings: Settings) -> Options:
    return Options(**{field.name: getattr(settings.training, field.name) for field in fields(Options)})


def is_due(connection: Connection, type_name: str) -> bool:
    """Decided from the database alone, so that a restart neither skips nor repeats a run."""
    finished, windows = models.training_stock(connection, type_name, _NEAR_END_PERCENT)
    last = models.last_run(connection, type_name)
    if finished < MIN_FINISHED or last is None:
        return finished >= MIN_FINISHED
    return bool(
        abs(finished - last["finished_cells"]) >= max(1, _MORE_CELLS * last["finished_cells"])
        or windows >= (1 + _MORE_WINDOWS) * last["window_count"]
        or (last["outcome"] in ("failed", "waiting") and time.time() - last["at_s"] > _RETRY_S)
    )


def retrain(lab: Lab, type_name: str, options: Options, force: bool = False) -> Row:
    """Returns the stored decision. Nothing is written until the last step, and that is one transaction."""
    with database.exclusive(lab.db, "training") as alone:
        if not alone:
            raise BusyError("Another training run is under way on this database. Try again when it ends.")
        registry.adopt_settings(lab, mark_cells=False)
        records = load_records(lab, type_name)
        with lab.db.read() as connection:
            recipe = registry.recipe_of(lab, connection, type_name)
            run = _run_row(connection, type_name)
        if force:
            candidate = train(records, recipe.spec, options)
            promoted, reason, scores = True, "Forced, with no comparison.", candidate.scores
        else:
            decision = challenge(records, recipe.spec, options, recipe.model)
            candidate, promoted = decision.candidate, decision.promoted
            reason, scores = decision.reason, decision.scores
        data = to_bytes(candidate)
        with lab.db.write() as connection:
            if not force and models.active_id(connection, type_name) != recipe.model_id:
                promoted, reason = False, "Someone activated another model during the run."
            run |= {"outcome": "promoted" if promoted else "refused", "reason": reason, "at_s": time.time()}
            run |= {"scores": registry.finite(scores)}
            run["candidate_id"] = registry.add_model(connection, type_name, data, "trained")
            if promoted:
                registry.activate(lab, connection, type_name, run["candidate_id"])
            models.record_run(connection, run)
            apply_signals(lab, connection, type_name, [Signal(run["at_s"], "retraining_failed")], lab.daemon)
    return run


def retrain_in_background(lab: Lab, type_name: str) -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    finished = sum(life_days(record, lab.spec(type_name)) is not None for record in load_records(lab, type_name))
    if finished < MIN_FINISHED:
        return record_no_model(lab, type_name, "waiting", f"Only {finished} usable cells have finished.")
    try:
        run = retrain(lab, type_name, options_of(lab.settings))
    except BusyError:
        return None
    except FadecastError as error:
        return record_no_model(lab, type_name, "failed", str(error))
    log.info("Retraining %s: %s was %s. %s", type_name, run["candidate_id"], run["outcome"], run["reason"])


def record_no_model(lab: Lab, type_name: str, outcome: str, reason: str) -> None:
    with lab.db.write() as connection:
        run = _run_row(connection, type_name) | {"outcome": outcome, "reason": reason}
        models.record_run(connection, run)
        if outcome == "failed":
            text = f"Retraining {type_name} failed, and its model is unchanged. {reason}"
            log.error("%s", text)
            apply_signals(lab, connection, type_name, [Signal(time.time(), "retraining_failed", text)], lab.daemon)


def _run_row(connection: Connection, type_name: str) -> Row:
    finished, windows = models.training_stock(connection, type_name, _NEAR_END_PERCENT)
    return {
        "cell_type": type_name,
        "at_s": time.time(),
        "previous_id": models.active_id(connection, type_name),
        "finished_cells": finished,
        "window_count": windows,
        "scores": {},
    }
