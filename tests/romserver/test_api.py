"""Through HTTP, Valkey and a real worker."""

import io
import json
import subprocess
import sys
import zipfile

import httpx
import numpy as np
import pyarrow as pa
import pytest
import umbridge

from romcore import load_model
from tests.helpers import environment, relative_error, wait_until

BODY = {"model": "airfoil", "parameters": {"mach": 2.55}}
ARROW = {"Accept": "application/vnd.apache.arrow.stream"}
SLOW = {"model": "manoeuvre", "parameters": {"mach": 2.3}, "steps": 20_000}


def submit(stack, body=BODY, **options):
    response = stack.http.post("/v1/predictions", json=body, **options)
    assert response.status_code == 202, response.text
    assert set(response.json()) == {"id", "status"}
    return response.headers["Location"]


def events(response):
    blocks = [
        dict(line.split(": ", 1) for line in block.splitlines())
        for block in response.text.split("\n\n")
    ]
    return [(block["id"], json.loads(block["data"])) for block in blocks if "id" in block]


def test_a_prediction_streams_what_the_bundle_gives_locally(stack, airfoil):
    path, local = submit(stack), airfoil.predictor.predict({"mach": 2.55})
    lines = [
        json.loads(line)
        for line in stack.http.get(f"{path}/snapshots?fields=p,U&every=10&start=5").iter_lines()
    ]
    assert [line["step"] for line in lines] == list(range(5, 121, 10))
    assert [line["time"] for line in lines] == pytest.approx(local.times[5::10])
    assert relative_error([line["fields"]["U"] for line in lines], local.field("U")[5::10]) < 1e-6

    table = pa.ipc.open_stream(
        stack.http.get(f"{path}/snapshots", headers=ARROW).content
    ).read_all()
    assert table.column_names == ["step", "time", "U", "p", "T", "rho"]
    assert relative_error(table["p"].to_pylist(), airfoil.truth.read("p", slice(None))) < 0.01

    status = stack.finished(path)
    assert (status["status"], status["progress"], status["model"]) == ("succeeded", 1, "airfoil@1")
    assert status["quantities"]["airfoil.cd"] == pytest.approx(
        local.quantities["airfoil.cd"][-1], rel=1e-4
    )
    for name in ("error_estimate", "error_bound", "derived_errors", "derived_bounds"):
        assert status[name] == pytest.approx(getattr(local, name), rel=1e-3)
    assert status["timings"]["solve_seconds"] > 0
    assert stack.http.get(f"{path}/quantities").json()["above.p"] == pytest.approx(
        local.quantities["above.p"]
    )
    assert stack.http.get(f"{path}/quantities?format=csv").text.startswith(
        "step,time,residual,airfoil.fx"
    )
    samples = stack.http.get(f"{path}/samples").json()["samples"]
    assert [(s["first"], s["last"]) for s in samples] == [(1, 50), (51, 100), (101, 120)]
    archive = zipfile.ZipFile(
        io.BytesIO(stack.http.get(f"{path}/export?format=vtk&every=120").content)
    )
    assert archive.namelist() == ["airfoil_000000.vtu", "airfoil_000120.vtu", "airfoil.pvd"]

    assert stack.http.delete(path).status_code == 204
    assert stack.http.get(path).status_code == 404


def test_events_resume_after_the_last_id(stack):
    path = submit(stack)
    seen = events(stack.http.get(f"{path}/events"))
    assert [data.get("status", data.get("step")) for _, data in seen] == [
        "queued",
        "running",
        0,
        50,
        100,
        120,
        "succeeded",
    ]
    assert (
        events(stack.http.get(f"{path}/events", headers={"Last-Event-ID": seen[3][0]})) == seen[4:]
    )
    assert events(stack.http.get(f"{path}/events", headers={"Last-Event-ID": seen[-1][0]})) == []


@pytest.mark.parametrize("headers", [{}, ARROW], ids=["ndjson", "arrow"])
def test_a_stream_runs_with_its_job_and_is_cut_when_that_is_cancelled(stack, headers):
    path, received = submit(stack, SLOW), b""
    with (
        pytest.raises(httpx.RemoteProtocolError),
        stack.http.stream(
            "GET", f"{path}/snapshots?fields=p&every=500", headers=headers
        ) as response,
    ):
        for chunk in response.iter_bytes():
            if not received:
                assert stack.http.post(f"{path}/cancel").json()["status"] == "cancelled"
            received += chunk
    if headers:
        with pytest.raises((pa.ArrowInvalid, OSError)):
            pa.ipc.open_stream(received).read_all()
    else:
        assert (
            json.loads(received.splitlines()[-1])["error"]["detail"]
            == "the prediction is cancelled"
        )
    assert stack.finished(submit(stack))["status"] == "succeeded"
    assert stack.http.get(path).json()["progress"] < 1


def test_a_diverged_job_fails_with_its_step_and_serves_no_fields(stack):
    path = submit(stack, BODY | {"parameters": {"mach": 0.05}})
    status = stack.finished(path)
    assert status["status"] == "failed"
    assert " at step " in status["error"]
    assert "outside the trained range" in status["warnings"][0]
    assert stack.http.get(f"{path}/snapshots").status_code == 409


@pytest.mark.parametrize(
    ("changes", "status", "field", "words"),
    [
        ({"model": "airfoi"}, 404, "model", "did you mean 'airfoil'"),
        ({"parameters": {"mach": 2, "alpha": 1}}, 422, "parameters.alpha", "choose from mach"),
        ({"parameters": {"mach": float("nan")}}, 422, "parameters.mach", "finite"),
        ({"options": {"optimizer": "adam"}}, 422, "options.optimizer", "gauss-newton"),
        ({"modle": 1}, 422, "modle", "not a known key"),
        (SLOW | {"steps": 20_001}, 422, "steps", "limit is 20000"),
        (SLOW | {"start": {"fields": {"U": [[1, 2, 3]]}}}, 422, "start.fields.U", "needs (288, 3)"),
    ],
)
def test_problems_name_the_field(stack, changes, status, field, words):
    response = stack.http.post(
        "/v1/predictions",
        content=json.dumps(BODY | changes),
        headers={"Content-Type": "application/json"},
    )
    problem = response.json()
    assert response.headers["Content-Type"] == "application/problem+json"
    assert (response.status_code, problem["status"], problem["field"]) == (status, status, field)
    assert words in problem["detail"]


def test_an_idempotency_key_gives_one_job(stack):
    key = {"Idempotency-Key": "once"}
    assert submit(stack, headers=key) == submit(stack, headers=key) != submit(stack)
    assert (
        stack.http.post("/v1/predictions", json=BODY | {"steps": 9}, headers=key).status_code == 422
    )


def test_models_and_meshes(stack, airfoil):
    assert {"airfoil", "manoeuvre"} <= {
        model["name"] for model in stack.http.get("/v1/models").json()["models"]
    }
    model = stack.http.get("/v1/models/airfoil@1").json()
    assert model["parameters"] == {"mach": {"minimum": 2, "maximum": 3, "schedule": False}}
    assert model["errors"] == airfoil.card["errors"]
    assert (
        stack.http.get("/v1/models/airfoil/mesh").json()["owner"]
        == airfoil.truth.mesh.owner.tolist()
    )


def test_a_three_dimensional_model_is_published_deformed_and_sliced(stack, client, ahmed, tmp_path):
    assert client.publish(ahmed.bundle)["digest"] == ahmed.predictor.digest
    client.download("ahmed", tmp_path / "back.rom")
    assert load_model(tmp_path / "back.rom").digest == ahmed.predictor.digest
    assert client.mesh("ahmed", {"slant": 22})["points"] == pytest.approx(
        ahmed.truth.mesh.points, abs=3e-4
    )
    views = ["slice:y=0.05", "surface:body"]
    query = {"view": views, "parameters": '{"slant": 22}'}
    cells = [
        cell
        for view in stack.http.get("/v1/models/ahmed/mesh", params=query).json()["views"]
        for cell in view["cells"]
    ]
    [last] = client.predict("ahmed", {"slant": 22}).snapshots(["p"], start=12, views=views)
    assert len(cells) < ahmed.truth.mesh.n_cells / 2
    assert relative_error(last.fields["p"], ahmed.truth.read("p", slice(12, 13))[0, cells]) < 0.03


def test_a_damaged_upload_is_refused(stack, airfoil):
    data = bytearray(airfoil.bundle.read_bytes())
    data[data.index(np.asarray(airfoil.predictor.model.row_weights).tobytes()[:64])] ^= 1
    response = stack.http.post("/v1/models", content=bytes(data))
    assert response.status_code == 422
    assert response.json()["detail"].startswith("the upload is damaged")


@pytest.mark.parametrize(
    ("plan", "machs"),
    [
        ({"grid": {"mach": {"low": 2, "high": 3, "count": 3}}}, [2, 2.5, 3]),
        ({"csv": "Mach;\r\n2,25;\r\n2,75;\r\n"}, [2.25, 2.75]),
        ({"sampling": {"method": "lhs", "count": 4}}, [2.125, 2.375, 2.625, 2.875]),
        ({"sampling": {"method": "sobol", "count": 4}}, [2.125, 2.375, 2.625, 2.875]),
    ],
)
def test_sweep_plans(client, plan, machs):
    sweep = client.sweep("airfoil", steps=10, **plan)
    assert sweep.wait()["counts"]["succeeded"] == len(machs)
    assert sorted(row["parameters"]["mach"] for row in sweep.results()) == pytest.approx(
        machs, abs=0.125
    )


def test_one_bad_point_fails_alone(stack, client, airfoil):
    sweep = client.sweep(
        "airfoil", points=[{"mach": 2.5}, {"mach": 0.05}, {"mach": "=A1"}, {"x": 1}, {"mach": 2.6}]
    )
    assert sweep.wait()["counts"] == {
        "queued": 0,
        "running": 0,
        "succeeded": 2,
        "failed": 3,
        "cancelled": 0,
    }
    rows = sweep.results()
    assert [row["status"] for row in rows] == [
        "succeeded",
        "failed",
        "failed",
        "failed",
        "succeeded",
    ]
    expected = airfoil.predictor.predict({"mach": 2.6}).quantities["airfoil.cd"][-1]
    assert rows[4]["quantities"]["airfoil.cd"] == pytest.approx(expected, rel=1e-4)
    lines = stack.http.get(
        f"/v1/sweeps/{sweep.id}/results", headers={"Accept": "text/csv"}
    ).text.splitlines()
    assert lines[0].startswith("index,status,mach,x,airfoil.fx")
    assert lines[3].startswith("2,failed,'=A1,")


def test_a_prediction_overtakes_the_largest_sweep_which_keeps_its_rows_when_cancelled(
    stack, client
):
    sweep = client.sweep("airfoil", grid={"mach": {"low": 2, "high": 3, "count": 100_000}})
    wait_until(lambda: sweep.status()["counts"]["succeeded"])
    assert stack.finished(submit(stack))["status"] == "succeeded"
    sweep.cancel()
    counts = sweep.status()["counts"]
    assert 0 < counts["succeeded"] < 2000
    assert counts["succeeded"] + counts["cancelled"] == 100_000
    assert (
        stack.http.get(f"/v1/sweeps/{sweep.id}/results?limit=1").json()["rows"][0]["status"]
        == "succeeded"
    )
    sweep.delete()
    too_many = {"model": "airfoil", "grid": {"mach": {"low": 2, "high": 3, "count": 100_001}}}
    assert stack.http.post("/v1/sweeps", json=too_many).status_code == 422


def test_large_bodies_and_foreign_pages_are_refused(stack):
    assert stack.http.post("/v1/predictions", content=b" " * (2**20 + 1)).status_code == 413
    assert stack.http.post("/v1/sweeps", content=iter([b" " * 2**19] * 3)).status_code == 413
    assert stack.http.get("/v1/models", headers={"Host": "rebound.example"}).status_code == 403
    assert (
        stack.http.post(
            "/v1/predictions", json=BODY, headers={"Origin": "https://page.example"}
        ).status_code
        == 403
    )
    assert stack.http.get("/v1/models", headers={"Origin": stack.url}).status_code == 200


def test_probes_metrics_docs_and_logs(stack):
    job = stack.finished(submit(stack))["id"]
    assert stack.http.get("/healthz").json() == {"status": "ok"}
    metrics = stack.http.get("/metrics").text
    assert 'romserve_workers{pool="cpu"} 1.0' in metrics
    assert 'romserve_jobs_total{kind="prediction",status="succeeded"}' in metrics
    page = stack.http.get("/docs").text
    assert "swagger-ui" in page
    assert "https://" not in page
    wait_until(lambda: job in stack.log.read_text())
    assert job in {json.loads(line).get("job") for line in stack.log.read_text().splitlines()}


def test_neither_server_nor_cpu_workers_load_torch(stack):
    stack.finished(submit(stack))
    for process in (stack.process, *stack.process.children(recursive=True)):
        assert not any("libtorch" in region.path for region in process.memory_maps())


def test_umbridge(stack, airfoil):
    url, local = f"{stack.url}/umbridge", airfoil.predictor.predict({"mach": 2.4})
    assert "airfoil" in umbridge.supported_models(url)
    model = umbridge.HTTPModel(url, "airfoil")
    names = [f"airfoil.{name}" for name in ("fx", "fy", "fz", "cd", "cl")]
    names += [name for name in local.quantities if name.startswith("above.")]
    assert (model.get_input_sizes(), model.get_output_sizes()) == ([1], [10])
    assert model([[2.4]])[0] == pytest.approx(
        [local.quantities[name][-1] for name in names], abs=1e-5
    )
    assert model([[2.4]], {"quantities": ["airfoil.cd"], "step": 30}) == [
        [pytest.approx(local.quantities["airfoil.cd"][30])]
    ]
    assert model.get_output_sizes({"field": "U"}) == [3 * 720]
    assert model([[2.4]], {"field": "p"})[0] == pytest.approx(local.field("p")[-1], rel=1e-5)
    for route, body, kind in [
        ("Evaluate", {"name": "airfoil", "input": [[1, 2]]}, "InvalidInput"),
        ("Evaluate", {"name": "airfoil"}, "InvalidInput"),
        ("InputSizes", {"name": "none"}, "ModelNotFound"),
        ("ApplyHessian", {"name": "airfoil"}, "UnsupportedFeature"),
    ]:
        response = stack.http.post(f"/umbridge/{route}", json=body)
        assert (response.status_code, response.json()["error"]["type"]) == (400, kind)


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(stack, tmp_path):
    job = stack.finished(submit(stack))["id"]
    (tmp_path / "schemathesis.toml").write_text(
        f'[parameters]\n"path.model" = "airfoil"\n"path.id" = "{job}"\n'
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{stack.url}/openapi.json"]
    command += [
        "--checks=not_a_server_error",
        "--phases=examples,fuzzing",
        "--max-examples=12",
        "--seed=1",
        "--exclude-method=DELETE",
    ]
    result = subprocess.run(
        command, cwd=tmp_path, env=environment(tmp_path), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-3000:]
    assert "generated" in result.stdout
