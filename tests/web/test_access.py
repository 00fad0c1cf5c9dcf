import socket

import pytest

from fadecast.errors import FadecastError, UsageError
from fadecast.web.server import start_web

TOKEN = "s3cret: blåbær"
ROUTES = ("/", "/models", "/api/cells", "/api/cells.csv", "/openapi.json", "/static/style.css")


@pytest.fixture(autouse=True)
def no_token_from_outside(monkeypatch):
    monkeypatch.delenv("FADECAST_WEB_TOKEN", raising=False)


@pytest.fixture
def guarded(lab, serve, tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n", encoding="utf-8")
    return serve(lab, token_file=str(tmp_path / "token"))


def test_with_a_token_everything_but_the_health_check_needs_it(guarded):
    assert guarded.get("/healthz").status_code == 200
    for route in ROUTES:
        refused = guarded.get(route)
        assert (refused.status_code, refused.headers["WWW-Authenticate"][:5]) == (401, "Basic")
        assert guarded.get(route, auth=("anyone", TOKEN)).status_code == 200
        assert guarded.get(route, headers={"Authorization": f"Bearer {TOKEN}".encode()}).status_code == 200


def test_a_wrong_or_garbled_token_is_refused(guarded):
    for header in (b"Bearer s3cret", b"Bearer", b"Basic !!!", b"Basic a", b"Basic \xff", TOKEN.encode()):
        assert guarded.get("/", headers={"Authorization": header}).status_code == 401
    assert guarded.get("/", auth=(TOKEN, "")).status_code == 401


def test_without_a_token_only_names_of_this_machine_are_answered(lab, serve):
    client = serve(lab)
    for host in ("localhost:8787", "LOCALHOST", "127.0.0.1:1", "[::1]:8787"):
        assert client.get("/", headers={"Host": host}).status_code == 200
    for host in ("lab.example", "localhost.lab.example", "127.0.0.1.lab.example", "lab.example@localhost", "[", ""):
        refused = client.get("/", headers={"Host": host})
        assert refused.status_code == 403
        assert "FADECAST_WEB_TOKEN" in refused.text


def test_with_a_token_any_host_name_is_answered(guarded):
    assert guarded.get("/", headers={"Host": "lab.example"}, auth=("", TOKEN)).status_code == 200


def test_listening_beyond_loopback_needs_a_token(make_lab):
    with pytest.raises(UsageError, match=r"web\.host.*FADECAST_WEB_TOKEN"):
        start_web(make_lab(web={"host": "0.0.0.0"}), None)


def test_a_taken_port_names_its_setting(make_lab):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(FadecastError, match=r"web\.port"):
        start_web(make_lab(web={"port": taken.getsockname()[1]}), None)


def test_pages_may_run_only_the_servers_own_scripts_and_nothing_takes_a_write(lab, serve):
    client = serve(lab)
    for route in ("/", "/models", "/cell?id=absent", "/api/cells"):
        policy = client.get(route).headers["Content-Security-Policy"].split("; ")
        assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(policy)
        assert client.post(route).status_code == 405
    assert client.get("/docs").status_code == 404
