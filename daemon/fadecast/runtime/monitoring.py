"""The daemon's `/healthz` and `/metrics` routes."""

import threading
from collections.abc import Iterator
from typing import Protocol

import msgspec
from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from fadecast.ingest.subscriber import Subscriber
from fadecast.pipeline.refresh import stale_by_peers
from fadecast.runtime.health import Health
from fadecast.workspace import Lab
from fadecast_storage import cells, database, inbox, maintenance
from fadecast_storage.views import queries

_SMALL_LAB = 300  # cells; among more, finding those whose peers have changed is too slow for a health check


class MonitoredDaemon(Protocol):
    """What these routes need of `daemon.Daemon`, which cannot be imported here because it imports this file."""

    lab: Lab
    subscriber: Subscriber

    def problems(self) -> list[str]:
        """List what makes `/healthz` fail."""

    def warnings(self) -> list[str]:
        """List what `/healthz` mentions without failing."""


def _backlog(lab: Lab, connection: Connection) -> tuple[int, int]:
    return inbox.waiting_count(connection, lab.daemon), cells.pending_count(connection, lab.daemon)


class _LabCollector(Collector):
    def __init__(self, daemon: MonitoredDaemon) -> None:
        self._daemon, self._lab, self._subscriber = daemon, daemon.lab, daemon.subscriber
        self._lock, self._stored_count, self._counted = threading.Lock(), 0, 0  # the last two of samples

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("fadecast_healthy", "1 when /healthz is well.", not self._daemon.problems())
        yield GaugeMetricFamily("fadecast_warnings", "Warnings in /healthz.", len(self._daemon.warnings()))
        yield GaugeMetricFamily("fadecast_wal_bytes", "SQLite's write-ahead log.", maintenance.log_bytes(self._lab.db))
        yield GaugeMetricFamily("fadecast_subscribed", "1 while subscribed.", self._subscriber.is_subscribed)
        yield CounterMetricFamily("fadecast_messages", "Committed since the start.", self._subscriber.committed_count)
        try:
            yield from list(self._stored())
        except OperationalError:
            return  # fadecast_healthy reports it

    def _stored(self) -> Iterator[Metric]:
        with self._lock, self._lab.db.read() as connection:
            _, sample_count, arrived_s = cells.totals(connection)
            # Prometheus takes a counter's fall for a restart, so what is deleted is not taken off it.
            self._counted += max(0, sample_count - self._stored_count)
            self._stored_count = sample_count
            yield CounterMetricFamily("fadecast_samples", "Stored, by anyone, and deleted or not.", self._counted)
            yield GaugeMetricFamily("fadecast_stored_samples", "In the database now.", sample_count)
            yield GaugeMetricFamily("fadecast_last_sample_timestamp_seconds", "When one last arrived.", arrived_s or 0)
            message_count, cell_count = _backlog(self._lab, connection)
            yield GaugeMetricFamily("fadecast_inbox_messages", "Not yet decoded.", message_count)
            yield GaugeMetricFamily("fadecast_pending_cells", "Not yet worked out.", cell_count)
            states = GaugeMetricFamily("fadecast_cells", "Cells in each state.", labels=["state"])
            for state, count in queries.state_counts(connection).items():
                states.add_metric([state], count)
            refusals = CounterMetricFamily("fadecast_refusals", "Refused messages and samples.", labels=["reason"])
            for reason, total in queries.refusal_counts(connection).items():
                refusals.add_metric([reason], total)
            yield from (states, refusals)


def operations_router(daemon: MonitoredDaemon) -> APIRouter:
    """Make the `/healthz` and `/metrics` routes of a running daemon."""
    lab = daemon.lab
    router, registry = APIRouter(tags=["operations"]), CollectorRegistry()
    registry.register(_LabCollector(daemon))
    ProcessCollector(registry=registry)

    @router.get("/healthz", summary="200 while samples are being taken in and worked out, else 503 with the reasons")
    def health() -> JSONResponse:
        found, held, backlog = daemon.problems(), len(daemon.subscriber.held), None
        try:
            with lab.db.read() as connection:
                backlog = held + sum(_backlog(lab, connection))
                if not backlog and cells.totals(connection)[0] <= _SMALL_LAB:
                    backlog = len(stale_by_peers(connection, lab.daemon))
        except OperationalError as error:
            found.append(database.describe_error(lab.db, error))
        body = Health("failing" if found else "ok", found, backlog, daemon.warnings())
        return JSONResponse(msgspec.to_builtins(body), 503 if found else 200)

    @router.get("/metrics", summary="Prometheus metrics", response_class=Response)
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return router
