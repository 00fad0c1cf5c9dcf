"""The web application: its routes, and the rules that every answer follows."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version
from typing import TYPE_CHECKING

from fastapi import APIRouter, FastAPI, Request, Response

from fadecast.web.access import refusal

if TYPE_CHECKING:
    from fadecast.service.lab import Lab


def create_app(lab: "Lab", token: str | None, operations_router: APIRouter | None) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from another host.
    app = FastAPI(title="fadecast", version=version("fadecast"), docs_url=None, redoc_url=None)
    app.state.lab = lab
    if operations_router:
        app.include_router(operations_router)

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        return refusal(request, token) or await answer(request)

    return app
