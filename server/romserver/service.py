"""What the routes do, apart from HTTP."""

import threading
from typing import Any

from starlette.exceptions import HTTPException

from romcore.errors import InputError, NotFoundError, SolveError
from romcore.io.inputs.schemas import parse
from romcore.io.registry.models import Warmer
from romcore.kernels.arrays import Floats
from romcore.kernels.caching import Recent
from romcore.predict.fields import FieldDecoder
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query, Request, resolve_options
from romcore.predict.restart import start_from_fields, start_from_step
from romcore.predict.sweeps import expand
from romcore.predict.trajectory import Piece, join
from romserver.keys import Caller
from romserver.live import LiveFlows
from romserver.schemas import (
    Advance,
    JobPage,
    JobStatus,
    ListedJob,
    NewPrediction,
    NewSearch,
    NewSweep,
    PredictionStatus,
    StartFrom,
    SweepStatus,
)
from romserver.views import Views
from romworker.connections import connect_async
from romworker.dispatch import Dispatcher
from romworker.records import Job
from romworker.settings import Settings
from romworker.store import JobStore, Submission, prediction_of
from romworker.threads import repeat

_TEND_SECONDS = 1.0


class Service:
    def __init__(self, settings: Settings) -> None:
        assert settings.redis_url is not None
        self.settings = settings
        self.store = JobStore(settings)
        self.models = settings.open_models()
        self.registry = self.models.registry
        self.dispatcher = Dispatcher(self.store)
        self.views = Views()
        self.live = LiveFlows(settings, self.views)
        # Each open stream waits on a connection of its own.
        self.events = connect_async(settings.redis_url, settings.max_streams + 8)
        self.open_streams = 0
        self.stopping = threading.Event()
        self._suggestions: Recent[list[dict[str, Any]]] = Recent(16)

    def start(self) -> None:
        repeat(self.dispatcher.tend, _TEND_SECONDS, self.stopping)
        repeat(self.live.count, _TEND_SECONDS, self.stopping)
        repeat(Warmer(self.models, _warm), Warmer.SECONDS, self.stopping)

    def model(self, reference: str, *, new_work: bool = False) -> tuple[Predictor, str]:
        """The model, and its name with the version that `reference` stands for now."""
        record = (self.registry.in_service if new_work else self.registry.resolve)(reference)
        return self.models.get(record["digest"]), f"{record['name']}@{record['version']}"

    def job(self, caller: Caller, kind: str, job_id: str) -> Job:
        job = self.store.job(job_id)
        if job is None or job.kind != kind or job.owner != caller.id:
            raise NotFoundError(
                f"there is no {kind} {job_id!r}; results are kept for "
                f"{self.settings.result_seconds} s",
                field="id",
                value=job_id,
            )
        return job

    def jobs(self, caller: Caller, kind: str, offset: int, limit: int) -> JobPage:
        self.store.enlist_older_jobs()
        found = self.store.jobs(caller.id, kind, offset, limit + 1)
        jobs = [
            ListedJob.model_validate(
                vars(job)
                | {"parameters": job.query["parameters"], "created": job.moments["created"]}
            )
            for job in found[:limit]
        ]
        return JobPage(jobs=jobs, next_offset=offset + limit if len(found) > limit else None)

    def request(self, job: Job) -> Request:
        return self.models.get(job.digest).check(parse(Query, job.query))

    def trajectory(self, job: Job) -> Piece:
        """As much as is stored."""
        if not (pieces := self.store.pieces(job.id)):
            raise self.unfinished(job)
        return join(pieces)

    def unfinished(self, job: Job) -> HTTPException:
        cause = self.store.outcome(job.id).get("error")
        state = "failed" if job.status == "failed" else f"is {job.status}"
        return HTTPException(409, f"the prediction {state}" + (f": {cause}" if cause else ""))

    def submit_prediction(self, caller: Caller, body: NewPrediction, key: str | None) -> str:
        predictor, name = self.model(body.model, new_work=True)
        query = Query(
            parameters=body.parameters,
            options=body.options.model_dump(exclude_unset=True),
            steps=body.steps,
            quantities=body.quantities,
        )
        self._check_steps(predictor, body.steps, 1)
        request = predictor.check(query)
        if body.start is not None:
            request = self._restart(caller, predictor, request, body.start)
        self._check_steps(predictor, body.steps, request.options.substeps)
        work = prediction_of(caller.id, name, predictor.digest, request)
        job_id = self.store.submit(
            work, (key, body.model_dump_json(exclude_unset=True)) if key else None
        )
        self.dispatcher.wake("prediction")
        return job_id

    def _restart(
        self, caller: Caller, predictor: Predictor, request: Request, start: StartFrom
    ) -> Request:
        if start.prediction is None:
            return predictor.restarted(
                request, start_from_fields(request, start.fields or {}, start.step or 0)
            )
        earlier = self.job(caller, "prediction", start.prediction)
        if earlier.digest != predictor.digest:
            raise InputError(
                f"the earlier prediction is of {earlier.model}; name that model", field="model"
            )
        step = earlier.last_step if start.step is None else start.step
        origin = start_from_step(
            request, self.request(earlier), self.trajectory(earlier).latent, step
        )
        return predictor.restarted(request, origin)

    def submit_sweep(self, caller: Caller, body: NewSweep, key: str | None) -> str:
        predictor, name = self.model(body.model, new_work=True)
        self._check_steps(
            predictor, body.steps, resolve_options(predictor.model, body.options).substeps
        )
        points = expand(body, predictor)
        work = Submission(
            caller.id,
            name,
            predictor.digest,
            body.shared(),
            points=points,
            kind="sweep",
            warnings=body.warnings(predictor.parameters),
        )
        job_id = self.store.submit(work, (key, repr(body)) if key else None)
        self.dispatcher.wake("sweep", -(-len(points) // self.settings.batch_points))
        return job_id

    def submit_search(self, caller: Caller, kind: str, body: NewSearch, key: str | None) -> str:
        """A job of many solves and one result, such as a calibration."""
        predictor, name = self.model(body.model, new_work=True)
        request = body.typical_request(predictor)
        self._check_steps(predictor, int(request.steps[-1]), request.options.substeps)
        stored = body.model_dump(mode="json", exclude={"model"})
        work = Submission(caller.id, name, predictor.digest, stored, kind=kind)
        job_id = self.store.submit(work, (key, repr(body)) if key else None)
        self.dispatcher.wake(kind)
        return job_id

    def suggestions(self, reference: str, count: int) -> list[dict[str, Any]]:
        from romcore.inverse.suggestions import MAX_COUNT, suggest

        predictor = self.model(reference)[0]
        return self._suggestions.get(predictor.digest, lambda: suggest(predictor, MAX_COUNT))[
            :count
        ]

    def advance(self, caller: Caller, body: Advance) -> dict[str, Any]:
        predictor, name = self.model(body.model, new_work=body.state is None)
        self._check_steps(predictor, body.steps, body.options.substeps)
        try:
            return self.live.advance(caller, predictor, name, body)
        except SolveError as error:
            raise HTTPException(409, str(error)) from None

    def _check_steps(self, predictor: Predictor, steps: int | None, substeps: int) -> None:
        count = (steps or predictor.model.problem.n_steps - 1) * substeps
        limit = self.settings.max_steps
        if count > limit:
            raise InputError(
                f"the prediction would take {count} time steps, and the limit is {limit}",
                field="steps",
                value=count,
                allowed={"maximum": limit},
            )

    def prediction_status(self, job: Job) -> PredictionStatus:
        row = self.store.outcome(job.id)
        common = self._common(job, 0.0 if job.step is None else job.share_done(job.step))
        if "solve_seconds" in row:
            common.timings["solve_seconds"] = row["solve_seconds"]
        return PredictionStatus(
            **common.model_dump(),
            parameters=job.query["parameters"],
            options=job.query["options"],
            first_step=job.first_step,
            last_step=job.last_step,
            warnings=row["warnings"] if "warnings" in row else self.request(job).warnings(),
            error=row.get("error"),
            error_estimate=row.get("error_estimate"),
            error_bound=row.get("error_bound"),
            derived_errors=row.get("derived_errors"),
            derived_bounds=row.get("derived_bounds"),
            quantities=row.get("quantities"),
        )

    def sweep_status(self, job: Job) -> SweepStatus:
        failures, warnings = job.counts["failed"], list(job.warnings)
        if failures:
            first = self.store.outcome(job.id, job.first_failure or 0).get("error", "see its row")
            share = "all" if failures == job.total else f"{failures} of"
            warnings.append(f"{share} {job.total} points failed; the first: {first}")
        if job.warned[0]:
            first = self.store.outcome(job.id, job.warned[1]).get("warnings", ["see its row"])[0]
            warnings.append(
                f"{job.warned[0]} of {job.total} points have warnings; the first: {first}"
            )
        common = self._common(job, (job.counts["succeeded"] + failures) / job.total)
        return SweepStatus.model_validate(
            {**common.model_dump(), "total": job.total, "counts": job.counts, "warnings": warnings}
        )

    def search_status(self, job: Job) -> dict[str, Any]:
        common = self._common(job, 1.0 if job.status == "succeeded" else job.progress)
        return self.store.outcome(job.id) | common.model_dump()

    def _common(self, job: Job, progress: float) -> JobStatus:
        spans = {
            "queued_seconds": ("created", "started"),
            "running_seconds": ("started", "finished"),
        }
        timings = {
            n: job.moments[b] - job.moments[a]
            for n, (a, b) in spans.items()
            if {a, b} <= job.moments.keys()
        }
        fields = {"id": job.id, "status": job.status, "model": job.model, "digest": job.digest}
        more = {"progress": progress, "timings": timings, "stalled": self.dispatcher.stall(job)}
        return JobStatus.model_validate(fields | more)

    def series(self, job: Job) -> dict[str, Floats]:
        """The step, the time, the residual and every quantity, as far as the job has come."""
        request, trajectory = self.request(job), self.trajectory(job)
        steps = request.steps[: len(trajectory.latent)]
        gauges = self.models.get(job.digest).gauges(request)
        columns: dict[str, Any] = {
            "step": steps,
            "time": request.times[: len(steps)],
            "residual": trajectory.residuals,
        }
        return columns | gauges.read(request, steps, trajectory.latent)


def _warm(predictor: Predictor) -> None:
    """Place the gauges and fold the modes, which a first request would otherwise wait for."""
    model = predictor.model
    middle = model.interpolant.nodes.mean(axis=0)
    request = predictor.check(Query(parameters=model.named(middle)))
    FieldDecoder(request).decode("p", request.steps[-1:], request.blank(1))
