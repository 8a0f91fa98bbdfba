"""Other tools' models of the same runs, each with the settings that do best on runs left out.

They work on the coefficients of romserve's own modes, which hold the runs to a few tenths of a
percent, and they get the first state that romserve has.
"""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
import opinf
from ezyrb import GPR, POD, RBF, Database, ReducedOrderModel
from pydmd import DMD, ParametricDMD

from romcore.predict.request import Request
from romcore.predict.trajectory import opening
from romcore.reduction.model import Model

Rival = Callable[[Request], np.ndarray | None]


def best(name: str, choices: list[tuple], states: np.ndarray, left_out: Callable) -> tuple:
    """By the error in U on each inner run, predicted from the others."""

    def error(choice: tuple) -> float:
        runs, modes = range(1, len(states) - 1), states.shape[2] // 2
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            misses = [np.linalg.norm((left_out(choice, r) - states[r])[:, :modes]) for r in runs]
        return float(np.nan_to_num(np.mean(misses), nan=np.inf))

    chosen = min(choices, key=error)
    print(f"{name}: {chosen}", flush=True)
    return chosen


def parametric_dmd(model: Model) -> Rival:
    states = model.regions[0].roms[0].training_states().astype(float)
    nodes = model.interpolant.nodes

    def predict(choice: tuple, runs: np.ndarray, point: np.ndarray, steps: int) -> np.ndarray:
        rank, each_run, kernel = choice
        dmd = [DMD(svd_rank=-1, opt=True) for _ in runs] if each_run else DMD(svd_rank=-1, opt=True)
        found = ParametricDMD(dmd, POD(rank=rank), RBF(kernel=kernel))
        found.fit(states[runs].swapaxes(1, 2), nodes[runs])
        found.parameters, found.dmd_time["tend"] = point[None], steps - 1
        return found.reconstructed_data[0].T.real

    every = np.arange(len(nodes))
    choices = list(product((5, 10, 20, 40), (False, True), ("linear", "thin_plate_spline")))
    chosen = best(
        "PyDMD",
        choices,
        states,
        lambda choice, run: predict(choice, np.delete(every, run), nodes[run], states.shape[1]),
    )
    return lambda request: (
        None if request.varies else predict(chosen, every, request.blend.point, request.steps[-1])
    )


def operator_inference(model: Model) -> Rival:
    """Quadratic in the state and bilinear with the inflow; the pressure is a quadratic of both."""
    rom = model.regions[0].roms[0]
    states = rom.training_states().astype(float)
    rates, modes = rom.operators.n_rates, rom.operators.n_modes

    def terms(reduced: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        both = np.hstack([reduced, inputs])
        rows, columns = np.triu_indices(both.shape[1])
        return np.hstack([both, both[:, rows] * both[:, columns]])

    def fit(choice: tuple, runs: np.ndarray, *, pressure: bool) -> Callable:
        rank, ridge, continuous = choice
        own, inputs = states[runs, :, :rates], states[runs, :, rates:modes]
        basis = np.linalg.svd(np.concatenate(own), full_matrices=False)[2][:rank].T
        reduced, solver = own @ basis, opinf.lstsq.L2Solver(ridge)
        if continuous:
            parts = [opinf.ddt.ddt_uniform(run.T, 1.0, order=6).T for run in reduced]
            found = opinf.models.ContinuousModel("cAHBN", solver=solver)
            data = reduced, np.array(parts), inputs
        else:
            found = opinf.models.DiscreteModel("cAHBN", solver=solver)
            data = reduced[:, :-1], reduced[:, 1:], inputs[:, :-1]
        found.fit(*(np.concatenate(part).T for part in data))
        known, wanted = terms(*map(np.concatenate, (reduced, inputs))), np.concatenate(states[runs])
        readout = np.linalg.lstsq(known, wanted[:, modes:], rcond=1e-6)[0] if pressure else None

        def step(state: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
            if not continuous:
                return found.rhs(state, old)
            for given in (0.75 * old + 0.25 * new, 0.25 * old + 0.75 * new):  # Runge-Kutta, twice
                slopes = [0 * state]
                for share in (0, 0.25, 0.25, 0.5):
                    slopes.append(found.rhs(0, state + share * slopes[-1], lambda _: given))  # noqa: B023
                state = state + np.array([0, 1, 2, 2, 1]) @ slopes / 12
            return state

        def predict(first: np.ndarray, inputs: np.ndarray) -> np.ndarray:
            path = np.full((len(inputs), rank), np.nan)
            path[0] = first[:rates] @ basis
            for index in range(1, len(inputs)):
                path[index] = step(path[index - 1], inputs[index - 1], inputs[index])
                if not np.abs(path[index]).max() < 1e3:
                    break
            pressures = terms(path, inputs) @ readout if pressure else np.zeros((len(path), modes))
            return np.hstack([path @ basis.T, inputs, pressures])

        return predict

    every = np.arange(len(states))
    choices = list(product((10, 20, 30, 40), (1e-4, 1e-3, 1e-2, 1e-1), (False, True)))
    chosen = best(
        "opinf",
        choices,
        states,
        lambda choice, run: fit(choice, np.delete(every, run), pressure=False)(
            states[run, 0], states[run, :, rates:modes]
        ),
    )
    predict = fit(chosen, every, pressure=True)

    def rival(request: Request) -> np.ndarray:
        steps = request.steps[1:]
        inputs = rom.operators.inputs_at(model.problem, request.blend_at(steps), len(steps))
        first = rom.subspace.decode(opening(request.using("linear-lspg"))[1][:1, :modes])[0]
        return predict(first, inputs)

    return rival


def pod_interpolation(model: Model) -> Rival:
    """EZyRB's, of a steady model's runs. A positive parameter may count by its logarithm."""
    states = model.regions[0].roms[0].training_states().astype(float)
    nodes = model.interpolant.nodes

    def fit(choice: tuple, runs: np.ndarray) -> Callable:
        kernel, logarithmic = choice

        def scaled(points: np.ndarray) -> np.ndarray:
            both = np.vstack([nodes, points])
            columns = logarithmic & (nodes > 0).all(axis=0)
            both[:, columns] = np.log(both[:, columns])
            return (both / np.ptp(both[: len(nodes)], axis=0))[len(nodes) :]

        fitted = GPR() if kernel == "Gaussian process" else RBF(kernel=kernel)
        database = Database(scaled(nodes[runs]), states[runs, 0])
        found = ReducedOrderModel(database, POD(rank=len(runs)), fitted).fit()
        return lambda point: np.atleast_2d(found.predict(scaled(point)))

    every, kernels = np.arange(len(nodes)), ("thin_plate_spline", "cubic", "quintic")
    chosen = best(
        "EZyRB",
        list(product((*kernels, "Gaussian process"), (False, True))),
        states,
        lambda choice, run: fit(choice, np.delete(every, run))(nodes[run]),
    )
    predict = fit(chosen, every)
    return lambda request: predict(request.blend.point)


RIVALS = {"PyDMD's parametric DMD": parametric_dmd, "opinf": operator_inference}
