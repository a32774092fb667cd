"""A stand-in for W&B's server on loopback: as much GraphQL and file stream as the real client needs to run online."""

import base64
import collections
import contextlib
import gzip
import http.server
import json
import re
import threading
from dataclasses import dataclass, field

KEY = "k" * 40
DEFAULT_ENTITY = "someone"


@dataclass
class StoredRun:
    history: list = field(default_factory=list)
    summary: str = "{}"
    config: str = "{}"


class WandbServer(http.server.ThreadingHTTPServer):
    """`runs` are by entity, project and id. Set `status` to answer every request with that error."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = collections.defaultdict(StoredRun)
        self.requests, self.artifacts = [], set()
        self.status = None
        self.deleted = set()  # the ids that are never free again
        self.breaks = None  # a number of rows, and the status from when a run has that many

    def handle_error(self, request, client_address):
        """A client that gives up closes its connection."""

    def evaluations(self, entity, project):
        """Of each trial's row in that project, in the order of arrival."""
        runs = [run for path, run in self.runs.items() if path[:2] == (entity, project)]
        return [row["evaluation"] for run in runs for row in run.history if "status" in row]

    def stream(self, path, files):
        """Rows are appended whatever their offset, so that one that is sent twice shows."""
        run = self.runs[path]
        run.history += map(json.loads, files.get("wandb-history.jsonl", {}).get("content", []))
        if self.breaks and len(run.history) >= self.breaks[0]:
            # As between the requests into which the client cuts a backlog. It sends the summary with the last.
            del run.history[self.breaks[0] :]
            self.status, self.breaks = self.breaks[1], None
        else:
            run.summary = files.get("wandb-summary.json", {}).get("content", [run.summary])[-1]

    def graphql(self, operation, given):
        entity = given.get("entity") or DEFAULT_ENTITY
        path = entity, given.get("project"), given.get("name")
        project = {"id": "p", "name": given.get("project"), "entity": {"id": "e", "name": entity}}
        upload = {"uploadUrl": f"{self.url}/storage", "uploadHeaders": []}
        match operation:
            case "Viewer" | "GetViewer":
                viewer = {"id": "u", "entity": entity, "username": entity, "flags": "{}", "teams": {"edges": []}}
                return {"viewer": viewer}
            case "ServerFeaturesQuery":
                return {"serverInfo": {"features": []}}
            case "ArtifactType":
                return {"project": {"artifact": None}}
            case "RunResumeStatus":
                return {"model": {**project, "bucket": self._resume_status(path)}}
            case "UpsertBucket":
                path = tuple(json.loads(given["id"])) if given.get("id") else path
                run = self.runs[path]
                run.config = given.get("config") or run.config
                bucket = {"id": json.dumps(path), "name": path[2], "config": run.config, "project": project}
                return {"upsertBucket": {"bucket": {**bucket, "historyLineCount": len(run.history)}}}
            case "CreateRunFiles":
                files = [{"name": name, **upload} for name in given["files"]]
                return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
            case "CreateArtifact":  # as if the server had its content already
                self.artifacts.add(given["input"]["artifactTypeName"])
                artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
                return {"createArtifact": {"artifact": artifact}}
        return {}

    def _resume_status(self, path):
        if path not in self.runs:
            return None
        run = self.runs[path]
        return {
            "id": json.dumps(path),
            "name": path[2],
            "config": run.config,
            "summaryMetrics": run.summary,
            "historyLineCount": len(run.history),
            "historyTail": json.dumps([json.dumps(row) for row in run.history[-1:]]),
            "eventsLineCount": 0,
            "eventsTail": "[]",
            "logLineCount": 0,
            "wandbConfig": '{"t": 1}',
        }


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def _body(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def _answer(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_PUT(self):
        self._body()
        self._answer(self.server.status or 200, {})

    def do_POST(self):
        server, request = self.server, json.loads(self._body())
        server.requests.append(self.path)
        if server.status:
            self._answer(server.status, {"error": "the stand-in was told to fail"})
        elif self.headers.get("Authorization") != "Basic " + base64.b64encode(f"api:{KEY}".encode()).decode():
            self._answer(401, {"errors": [{"message": "user is not logged in"}]})
        elif self.path.endswith("/file_stream"):
            server.stream(tuple(self.path.split("/")[2:5]), request.get("files") or {})
            self._answer(server.status or 200, {"exitcode": None, "limits": {}})
        elif "upsertBucket" in request["query"] and (name := request["variables"].get("name")) in server.deleted:
            message = f"run {name} was previously created and deleted; try a new run id"
            self._answer(410, {"errors": [{"message": message, "path": ["upsertBucket"]}], "data": None})
        else:
            operation = re.search(r"(?:query|mutation) (\w+)", request["query"])[1]
            self._answer(200, {"data": server.graphql(operation, request.get("variables") or {})})


@contextlib.contextmanager
def serving():
    with WandbServer() as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
