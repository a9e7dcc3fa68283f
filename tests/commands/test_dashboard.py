"""`latentda dashboard`, against a stand-in for wandb's GraphQL server on loopback."""

import gzip
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from helpers import process, refusal


@pytest.fixture
def server():
    """Yield the views that were saved, and the environment that leads wandb to this server."""
    views = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            data = {"viewer": {"id": "1", "entity": "someone", "username": "someone", "teams": {"edges": []}}}
            if self.path == "/graphql":
                request = json.loads(gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body)
                if "upsertView" in request["query"]:
                    views.append(request["variables"])
                    data = {"upsertView": {"view": {"id": "2", "name": views[-1]["name"]}, "inserted": True}}
            answer = json.dumps({"data": data}).encode()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        own = {"HOME": str(Path.cwd()), "WANDB_BASE_URL": f"http://127.0.0.1:{http.server_port}"}
        others = {key: value for key, value in os.environ.items() if not key.startswith(("WANDB_", "NETRC"))}
        yield views, others | own
        http.shutdown()


def test_the_workspace_is_saved_with_the_papers_panels(server):
    views, environment = server
    said = process("dashboard", "project=circle", env=environment | {"WANDB_API_KEY": "0" * 40}, timeout=100).stdout
    (view,) = views
    assert (view["entityName"], view["projectName"]) == ("someone", "circle")
    assert "/someone/circle?nw=" in said
    sections = json.loads(view["spec"])["section"]["panelBankConfig"]["sections"]
    panels = [panel["config"] for section in sections for panel in section["panels"]]
    axes = {(panel.get("xAxis"), panel.get("yAxis")) for panel in panels}
    for key in ("model.value.amplitude", "observation.value.skewness"):
        assert (f"config:{key}", "summary:crps.forecast.state.mean") in axes
    curves = {name for panel in panels for name in panel.get("metrics", ())}
    assert {"cycle/crps.forecast.radius", "baseline/etkf/crps.forecast.radius", "climatology/kl"} <= curves


def test_with_no_login_nothing_is_saved_and_nobody_is_prompted(server):
    views, environment = server
    said = process("dashboard", env=environment, status=1, timeout=100).stderr
    assert "wandb login" in said and "Traceback" not in said and not views


def test_offline_wins(monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    assert "WANDB_MODE is offline" in refusal("dashboard")
