"""The server behind `thalweg ui`."""

import secrets
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from thalweg.errors import InputError
from thalweg.experiments.config.typed_values import typed_values
from thalweg.experiments.reports.web.followed_runs import FollowedRun, FollowedRuns
from thalweg.experiments.reports.web.page import render
from thalweg.experiments.reports.web.trial_views import trial_view
from thalweg.experiments.runs.journal import to_json
from thalweg.experiments.runs.requests import ACTIONS
from thalweg.experiments.steering import Steering
from thalweg.searchers.space import Space

LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
LOG_BYTES, MOST_REQUEST_BYTES = 200_000, 2**20
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",  # the address holds the token
    "X-Content-Type-Options": "nosniff",
}


def _json(content: Any, status: int = 200) -> Response:
    return Response(to_json(content), status, HEADERS, "application/json")


class Pages:
    """Its methods run one at a time on the event loop, so the records need no locks."""

    def __init__(self, root: Path, token: str, read_only: bool) -> None:
        self._runs, self._token, self._read_only = FollowedRuns(root), token, read_only

    def app(self) -> Starlette:
        pages = {"/": self._page, "/runs": self._listing, "/news": self._news, "/analysis": self._analysis}
        pages |= {"/trial": self._trial, "/comparison": self._comparison}
        routes = [Route(path, self._guarded(answer)) for path, answer in pages.items()]
        return Starlette(routes=[*routes, Route("/steer", self._guarded(self._steer), methods=["POST"])])

    def _objection_to(self, request: Request) -> str:
        """Any port passes, since one that ssh forwards may differ from ours."""
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        name, _, port = host.rpartition(":")
        if (name if port.isdecimal() else host) not in LOOPBACK or origin not in (None, f"http://{host}"):
            return "This server answers only its own page, at 127.0.0.1."
        if not secrets.compare_digest(request.query_params.get("token", "").encode(), self._token.encode()):
            return "Open the whole address that thalweg ui printed, with its token."
        return ""

    def _guarded(self, answer: Callable[[Request], Awaitable[Response]]) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            if objection := self._objection_to(request):
                return _json({"error": objection}, 403)
            try:
                return await answer(request)
            except InputError as error:
                return _json({"error": str(error)}, 400)

        return endpoint

    def _run(self, request: Request) -> FollowedRun:
        return self._runs[request.query_params.get("run", "")]

    async def _page(self, request: Request) -> Response:
        return Response(render("Thalweg", None), 200, HEADERS, "text/html")

    async def _listing(self, request: Request) -> Response:
        return _json({"root": str(self._runs.root), "runs": self._runs.listing()})

    async def _news(self, request: Request) -> Response:
        run = self._run(request)
        steering = None if self._read_only else {"names": list(run.record.header["space"])}
        return _json(run.news(request.query_params.get("seen", "")) | {"steering": steering})

    async def _analysis(self, request: Request) -> Response:
        return _json(self._run(request).analysis())

    async def _trial(self, request: Request) -> Response:
        run, number = self._run(request), request.query_params.get("trial", "")
        if not (number.isdecimal() and len(number) < 12 and int(number) < len(run.record.points)):
            raise InputError(f"There is no trial {number:.20}.")
        return _json(trial_view(run.record.points[int(number)], run.record, run.folder, LOG_BYTES))

    async def _comparison(self, request: Request) -> Response:
        from thalweg.experiments.reports.web.comparison_page import comparison_view  # slow to import

        return _json(comparison_view([self._runs[name].record for name in request.query_params.getlist("run")]))

    async def _steer(self, request: Request) -> Response:
        if self._read_only:
            return _json({"error": "This server was started with --read-only."}, 403)
        length = request.headers.get("content-length", "")
        if not (length.isdecimal() and int(length) <= MOST_REQUEST_BYTES):
            raise InputError("The request is too large.")
        try:
            action, given = await request.json()
        except ValueError, TypeError, RecursionError:
            raise InputError("A request is a JSON list of an action and its argument.") from None
        if action not in ACTIONS:
            raise InputError(f"The action must be one of {', '.join(ACTIONS)}.")
        run = self._run(request)
        if action == "add" and isinstance(given, dict):
            space = Space.from_description(run.record.header["space"])
            given = typed_values({name: str(text) for name, text in given.items()}, space)
        getattr(Steering(run.folder, run.record), action)(*([] if action == "finish" else [given]))
        return _json({})
