"""Optimisations, sensitivities and UM-Bridge's derivatives, through the real stack."""

import numpy as np
import pytest
import umbridge

from romclient import RequestError
from romcore import optimise
from tests.helpers import romserve


def drag(airfoil, mach):
    return airfoil.predictor.predict({"mach": mach}).quantities["airfoil.cd"][-1]


def test_a_job_finds_what_the_library_finds(client, airfoil):
    plan = {"maximise": "above.p", "subject_to": "mach^2 <= 6", "steps": 10}
    job = client.optimise("airfoil", **plan)
    found, here = job.wait(), optimise(airfoil.predictor, **plan)
    assert found["parameters"]["mach"] == pytest.approx(6**0.5, abs=1e-3)
    for key in ("parameters", "quantities", "error_bound"):
        assert found[key] == pytest.approx(here[key], rel=1e-4)
    assert job.id in [own["id"] for own in client.jobs("optimisation")]


def test_a_bad_plan_is_refused_before_it_is_queued(client):
    with pytest.raises(RequestError, match=r"airfoil\.drag"):
        client.optimise("airfoil", minimise="airfoil.drag")
    with pytest.raises(RequestError, match="not plain arithmetic"):
        client.sensitivities("airfoil", of="__import__('os')")


def test_derivatives_are_those_of_the_predictions(client, stack, airfoil, tmp_path):
    slope = (drag(airfoil, 2.58) - drag(airfoil, 2.52)) / 0.06
    job = client.sensitivities("airfoil", at={"mach": 2.55}, samples=0)
    assert job.wait()["derivatives"]["airfoil.cd"]["mach"] == pytest.approx(slope, rel=0.02)
    assert job.id in [own["id"] for own in client.jobs("sensitivity")]
    flags = ["--of", "mach^2", "--samples", "16", "--steps", "3", "--server", stack.url]
    assert (
        "mach^2    mach       5 " in romserve(tmp_path, "sensitivities", "airfoil", *flags).stdout
    )

    model = umbridge.HTTPModel(f"{stack.url}/umbridge", "airfoil")
    config = {"quantities": ["airfoil.cd", "above.p"]}
    column = model.apply_jacobian(0, 0, [[2.55]], [2.0], config)
    assert column[0] == pytest.approx(2 * slope, rel=0.02)
    gradient = model.gradient(0, 0, [[2.55]], [3.0, -1.0], config)
    assert gradient == pytest.approx([np.dot(column, [3, -1]) / 2])
    body = {
        "name": "airfoil",
        "input": [[2.5]],
        "inWrt": 0,
        "outWrt": 0,
        "sens": [1],
        "config": config,
    }
    assert "sens must have 2 numbers" in stack.http.post("/Gradient", json=body).text
