"""The web application: its routes, and the rules that every answer follows."""

import mimetypes
from collections.abc import Awaitable, Callable
from importlib.metadata import distribution, version
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException

from fadecast.errors import FadecastError, NotFoundError, UsageError
from fadecast.web import api, pages
from fadecast.web.access import refusal
from fadecast.web.parameters import TheLab
from fadecast.workspace import Lab
from fadecast_storage import database

_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'; "
)
_PLAIN_POLICY = _POLICY + "img-src 'self'; style-src 'self'"
# Plotly writes its own styles into the page, and makes a picture to download in the browser's memory.
_CHART_POLICY = _POLICY + "img-src 'self' blob:; style-src 'self' 'unsafe-inline'"
# Python takes types from Windows' registry, where .js is often text/plain. A browser would not run that.
_FILE_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


def create_app(lab: Lab, token: str | None, operations_router: APIRouter | None) -> FastAPI:
    """Build the dashboard and its API. A daemon passes its own routes for health and metrics."""
    app = FastAPI(
        title="fadecast",
        version=version("fadecast"),
        description="Read-only. Times are UTC, a day counts from the cell's first sample, and intervals are 90 %.",
        docs_url=None,  # FastAPI's own documentation pages load their scripts from another host
        redoc_url=None,
    )
    for ending, kind_of_file in _FILE_TYPES.items():
        mimetypes.add_type(kind_of_file, ending)
    app.state.lab = lab
    app.include_router(pages.router)
    app.include_router(api.router)
    if operations_router:
        app.include_router(operations_router)
    else:
        app.add_api_route("/healthz", _health, summary="200 while the database can be read")
    app.add_api_route("/static/plotly.min.js", _plotly, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    for kind in (HTTPException, RequestValidationError, FadecastError, SQLAlchemyError):
        app.add_exception_handler(kind, _failure)

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        response = refusal(request, token) or await answer(request)
        policy = _CHART_POLICY if request.scope["path"] in pages.CHART_PAGES else _PLAIN_POLICY
        response.headers.update(_HEADERS | {"Content-Security-Policy": policy})
        response.headers.setdefault("Cache-Control", "private, no-cache")
        return response

    return app


def _health(lab: TheLab) -> dict[str, str]:
    with lab.db.read() as connection:
        connection.execute(select(1))
    return {"status": "ok"}


def _plotly() -> Response:
    """Serve Plotly's script by its path, since importing the package would cost the daemon much memory."""
    file = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    return FileResponse(str(file), media_type="text/javascript", headers={"Cache-Control": "private, max-age=86400"})


def _failure(request: Request, error: Exception) -> Response:
    """Put the cause in words: as a page for a page, else as JSON."""
    if isinstance(error, HTTPException):
        status, detail = error.status_code, error.detail
    elif isinstance(error, RequestValidationError):
        status, detail = 422, "; ".join(f"{e['loc'][-1]}: {e['msg']}" for e in error.errors())
    elif isinstance(error, SQLAlchemyError):
        status, detail = 503, database.describe_error(request.app.state.lab.db, error)
    else:
        status, detail = (
            404 if isinstance(error, NotFoundError) else 422 if isinstance(error, UsageError) else 500,
            str(error),
        )
    if request.scope["path"] in ("/", *pages.CHART_PAGES):
        return pages.render("problem", status_code=status, detail=detail)
    return JSONResponse({"detail": detail}, status)
