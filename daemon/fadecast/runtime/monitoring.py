"""`/healthz` and `/metrics`."""

from collections.abc import Iterator
from typing import Protocol

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy.exc import OperationalError

from fadecast.ingest.subscriber import Subscriber
from fadecast.workspace import Lab
from fadecast_storage import cells, database, inbox, maintenance
from fadecast_storage.views import queries


class Watched(Protocol):
    lab: Lab
    subscriber: Subscriber

    def problems(self) -> list[str]: ...
    def warnings(self) -> list[str]: ...


class _LabCollector(Collector):
    def __init__(self, daemon: Watched) -> None:
        self._daemon, self._lab, self._subscriber = daemon, daemon.lab, daemon.subscriber

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("fadecast_healthy", "1 when /healthz is well.", not self._daemon.problems())
        yield GaugeMetricFamily("fadecast_warnings", "Warnings in /healthz.", len(self._daemon.warnings()))
        yield GaugeMetricFamily("fadecast_wal_bytes", "SQLite's write-ahead log.", maintenance.log_bytes(self._lab.db))
        yield GaugeMetricFamily("fadecast_subscribed", "1 while subscribed.", self._subscriber.is_subscribed)
        yield CounterMetricFamily("fadecast_messages", "Committed since the start.", self._subscriber.committed_count)
        try:
            yield from list(self._stored())
        except OperationalError:
            return  # fadecast_healthy tells of it

    def _stored(self) -> Iterator[Metric]:
        with self._lab.db.read() as connection:
            _, sample_count, arrived_s = cells.totals(connection)
            yield CounterMetricFamily("fadecast_samples", "Stored, by anyone.", sample_count)
            yield GaugeMetricFamily("fadecast_last_sample_timestamp_seconds", "When one last arrived.", arrived_s or 0)
            yield GaugeMetricFamily(
                "fadecast_inbox_messages", "Not yet decoded.", inbox.waiting_count(connection, self._lab.daemon)
            )
            yield GaugeMetricFamily(
                "fadecast_pending_cells", "Not yet worked out.", cells.pending_count(connection, self._lab.daemon)
            )
            states = GaugeMetricFamily("fadecast_cells", "Cells in each state.", labels=["state"])
            for state, count in queries.state_counts(connection).items():
                states.add_metric([state], count)
            refusals = CounterMetricFamily("fadecast_refusals", "Refused messages and samples.", labels=["reason"])
            for row in queries.read_view(connection, "refusal_counts", "reason"):
                refusals.add_metric([row["reason"]], row["total"])
            yield from (states, refusals)


def operations_router(daemon: Watched) -> APIRouter:
    lab = daemon.lab
    router, registry = APIRouter(tags=["operations"]), CollectorRegistry()
    registry.register(_LabCollector(daemon))
    ProcessCollector(registry=registry)

    @router.get("/healthz", summary="200 while samples are being taken in and worked out, else 503 with the reasons")
    def health() -> JSONResponse:
        found, held, backlog = daemon.problems(), len(daemon.subscriber.held), None
        try:
            with lab.db.read() as connection:
                backlog = (
                    held + inbox.waiting_count(connection, lab.daemon) + cells.pending_count(connection, lab.daemon)
                )
        except OperationalError as error:
            found.append(database.describe_error(lab.db, error))
        body = {"status": "failing" if found else "ok", "problems": found, "backlog": backlog}
        if warnings := daemon.warnings():
            body["warnings"] = warnings
        return JSONResponse(body, 503 if found else 200)

    @router.get("/metrics", summary="Prometheus metrics", response_class=Response)
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return router
