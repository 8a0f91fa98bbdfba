"""What ordinary callers get wrong, and what their clients really send."""

import json

import pytest

from romclient import JobWarning
from tests.helpers import romserve, wait_until


def test_a_typo_in_a_table_names_its_row_and_column(stack):
    reply = stack.http.post("/v1/sweeps", json={"model": "airfoil", "csv": "mach\n2.1\n2.x\n"})
    assert reply.status_code == 422
    assert "line 3, column 'mach'" in reply.json()["detail"]


def test_a_point_that_is_no_number_gives_valid_json(stack):
    body = '{"model": "airfoil", "points": [{"mach": NaN}, {"mach": 2.5}]}'
    reply = stack.http.post(
        "/v1/sweeps", content=body, headers={"Content-Type": "application/json"}
    )
    stack.finished(reply.headers["Location"])
    reply = stack.http.get(f"{reply.headers['Location']}/results")
    rows = json.loads(reply.text, parse_constant=pytest.fail)["rows"]
    assert [row["status"] for row in rows] == ["failed", "succeeded"]


def test_a_huge_grid_is_refused_before_it_is_built(stack):
    grid = {"mach": {"low": 2, "high": 3, "count": 10**9}}
    for plan in ({"grid": grid}, {"grid": {"mach": [2.5] * 150_000}}):
        assert stack.http.post("/v1/sweeps", json={"model": "airfoil", **plan}).status_code == 422


def test_fields_repeat_the_last_step_can_be_had_and_events_end(stack, client):
    job = client.predict("airfoil", {"mach": 2.5})
    assert [own.step for own in job.snapshots("rho", every=50, last=True)] == [0, 50, 100, 120]
    reply = stack.http.get(f"/v1/predictions/{job.id}/snapshots?fields=p&fields=U&start=120")
    assert set(reply.json()["fields"]) == {"p", "U"}
    route = f"/v1/predictions/{job.id}/events"
    last = [line[4:] for line in stack.http.get(route).text.splitlines() if line[:4] == "id: "][-1]
    assert stack.http.get(route, headers={"Last-Event-ID": last}).status_code == 204


def test_a_sweep_of_failures_cannot_be_missed(stack, client, tmp_path):
    with pytest.warns(JobWarning, match="failed"):
        status = client.sweep("airfoil", points=[{"mach": 0.05}] * 2).wait()
    assert (status["status"], status["counts"]["failed"]) == ("succeeded", 2)
    (tmp_path / "points.csv").write_text("mach\n0.05\n")
    flags = "--csv", tmp_path / "points.csv", "--server", stack.url, "-o", tmp_path / "out.csv"
    result = romserve(tmp_path, "sweep", "airfoil", *flags)
    assert (result.returncode, "failed" in result.stderr) == (1, True)


def test_a_small_sweep_does_not_wait_for_a_large_one(client):
    large = client.sweep("airfoil", sampling={"count": 20_000})
    wait_until(lambda: large.status()["counts"]["succeeded"])
    client.sweep("airfoil", sampling={"count": 4}).wait(timeout=60)
    assert large.status()["progress"] < 0.5
    large.delete()


def test_umbridge_as_julia_r_and_cpp_call_it(stack, airfoil):
    def evaluate(mach, config, **headers):
        body = json.dumps({"name": "airfoil", "input": [[mach]], "config": config})
        return stack.http.post("/Evaluate", content=body, headers=headers)

    assert "airfoil" in stack.http.get("/Info").json()["models"]
    drag = airfoil.predictor.predict({"mach": 2.4}).quantities["airfoil.cd"]
    reply = evaluate(2.4, [], **{"Content-Type": "application/x-www-form-urlencoded"})
    assert reply.json()["output"][0][3] == pytest.approx(drag[-1])
    reply = evaluate(2.4, {"quantities": "airfoil.cd.mean"})
    assert reply.json()["output"] == [[pytest.approx(drag[60:].mean())]]
    assert evaluate(3.1, {"quantities": ["warnings"]}).json()["output"] == [[1]]
    assert "outside the trained range" in evaluate(3.1, {"strict": True}).json()["error"]["message"]
