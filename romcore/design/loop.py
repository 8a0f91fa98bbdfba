"""Train, predict new runs where the error should be largest, make them, compare, and go on."""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from romcore.design.comparing import compare, earlier_checks, largest_bound, tested
from romcore.design.journal import Entry, Journal, Role, Round, read_journal
from romcore.design.launching import Launcher
from romcore.design.listing import listed, write_study
from romcore.design.outcome import describe, meets, summarise_build
from romcore.design.running import Cases, Order, make_runs
from romcore.design.space import Space, Values
from romcore.errors import InputError
from romcore.inverse.suggestions import Survey
from romcore.io.bundle.file import save_bundle
from romcore.io.inputs.study import read_study
from romcore.predict.predictor import Predictor, load_model
from romcore.progress import Progress, tracked
from romcore.reduction.model import Model
from romcore.resources import percent
from romcore.train.data.dataset import Member, open_dataset
from romcore.train.pipeline import draft, train
from romcore.train.stages import files_fingerprint, fingerprint

# The share by which a round adds to the runs, near the tolerance and far from it. A steady model's
# draft takes seconds, so it has more rounds.
_GROWTH, _STEADY_GROWTH = (0.3, 1.0), (0.15, 0.25)
_FAR, _STRICTER = 4.0, 0.7  # times the tolerance


@dataclass(frozen=True)
class Goal:
    tolerance: float
    budget: int  # solver runs
    checks: int  # of those, for the final model alone

    def check(self, space: Space, given: int) -> None:
        least = max(0, len(space.parameters) + 2 + bool(space.varying) - given) + self.checks
        if self.budget < least:
            raise InputError(f"the budget must be {least} runs or more", field="budget")


@dataclass
class Loop:
    """`study` is the plain one that it keeps up to date. Its folder also gets the runs."""

    study: Path
    settings: Mapping[str, Any]  # of that study, with any runs that exist already
    space: Space
    goal: Goal
    cases: Cases
    launcher: Launcher
    progress: Progress
    say: Callable[[str], None]
    source: Path | None = None  # the study with the design, by which a bundle finds its way back

    @cached_property
    def journal(self) -> Journal:
        return read_journal(self.study.parent)

    def save(self) -> None:
        self.journal.save(self.study.parent)

    def order_of(self, entry: Entry) -> Order:
        return Order(self.study.parent / entry.case, entry.parameters)

    def order(self, runs: Iterable[Values], role: Role = "train") -> list[Entry]:
        """The caller saves the journal, with whatever else belongs to these."""
        first = len(self.journal.runs) + 1
        found = [
            Entry(case=f"runs/{number:03}.h5", parameters=own, role=role)
            for number, own in enumerate(runs, first)
        ]
        for entry in found:  # of a journal that was given up
            self.order_of(entry).target.unlink(missing_ok=True)
            shutil.rmtree(self.order_of(entry).case, ignore_errors=True)
        self.journal.runs += found
        return found

    def make(self) -> None:
        """All that are ordered. A run that fails is named, and left out from then on."""
        self.save()
        entries = {self.order_of(own).target: own for own in self.journal.runs if not own.failure}
        orders = [self.order_of(own) for own in entries.values()]
        missing = [order.target.stem for order in orders if not order.target.exists()]
        stage = f"Solver runs {' to '.join(dict.fromkeys(missing[:1] + missing[-1:]))}"
        with closing(make_runs(orders, self.cases, self.launcher, self.progress, stage)) as ending:
            for order, failure in ending:
                if failure:
                    entry = entries[order.target]
                    entry.failure = failure
                    self.save()
                    self.say(
                        f"Run {order.target.stem} ({describe(entry.parameters)}) failed: {failure}"
                    )

    @property
    def left(self) -> int:
        """The training runs that the budget still allows."""
        trained = sum(run.role == "train" for run in self.journal.runs)
        return self.goal.budget - self.goal.checks - trained

    def first_design(self) -> list[Values]:
        """Beside the runs that are ordered or given."""
        taken = [
            run["parameters"] for run in self.settings.get("runs", ()) if run.get("role") != "test"
        ]
        taken = [own for own in taken if all(isinstance(x, float | int) for x in own.values())]
        taken += [run.parameters for run in self.journal.runs]
        first = [self.space.first()] * (not self.journal.runs and self.space.first() not in taken)
        return first + self.space.initial([*taken, *first], len(taken) + self.left)

    def run(self, bundle: Path) -> Predictor:
        journal, ranges = self.journal, fingerprint(self.space)
        if journal.ranges != ranges:
            self._spend_tests()
            self.order(self.first_design())
            journal.ranges = ranges
        while True:
            self.make()
            self._compare()
            trained = [run["case"] for run in listed(self.settings, journal.runs, "train")]
            judged = [own for own in journal.rounds[-1:] if own.final and own.trained_on == trained]
            if judged and (meets(judged[0], self.goal.tolerance) or self.left <= self.goal.checks):
                is_current = journal.written == self._fingerprint(bundle)
                return load_model(bundle) if is_current else self.finish(bundle)
            if judged:
                self._spend_tests()
            is_checking = any(run.role == "test" for run in journal.runs)
            if is_checking or self.left <= 0 or not self._go_on(anyway=bool(judged)):
                self.finish(bundle)

    def _write_study(self) -> list[str]:
        return write_study(self.study, self.settings, self.journal.runs)

    def members(self) -> list[Member]:
        """The runs that exist, each on its own mesh."""
        self._write_study()
        return open_dataset(read_study(self.study), self.study.parent).members

    def _spend_tests(self) -> None:
        """Once a model has been judged by them, they can only train the next."""
        for run in self.journal.runs:
            run.role = "train"

    def _survey(self, model: Model) -> tuple[Survey, list[Values]]:
        random = np.random.default_rng([2, len(model.interpolant.nodes)])
        candidates = self.space.candidates(random)
        self.progress("Finding the largest errors", 0, 1)
        return Survey(Predictor(model), candidates, largest_bound), candidates

    def _go_on(self, *, anyway: bool) -> bool:
        """Orders the next round's runs, unless a draft says that a whole training should do."""
        cases, rounds, aim = self._write_study(), self.journal.rounds, self.goal.tolerance
        work = self.study.with_name(".draft")
        model = draft(self.study, work, partial(earlier_checks, rounds, cases), self.progress)
        survey, candidates = self._survey(model)
        shutil.rmtree(work, ignore_errors=True)
        self.say(f"{len(cases)} runs: a draft's error bound is {percent(survey.worst)} at worst")
        # Drafts have to do better once a whole training has missed.
        aim *= _STRICTER ** sum(own.final for own in rounds)
        if survey.worst <= aim and not anyway:
            return False
        growth = _STEADY_GROWTH if model.problem.steady else _GROWTH
        share = np.interp(survey.worst / (aim or 1e-12), [1, _FAR], growth)
        count = max(2, math.ceil(share * len(cases)))
        count = self.left if self.left < 1.5 * count else count
        failed = [run.parameters for run in self.journal.runs if run.failure]
        picks = dict.fromkeys(islice(survey.most_useful(failed), count))
        save_bundle(model, self._draft)
        ordered = [own.case for own in self.order(candidates[number] for number in picks)]
        rounds.append(Round(trained_on=cases, bound=survey.worst, predicted=ordered))
        return True

    @property
    def _draft(self) -> Path:
        return self.study.with_name(".draft.rom")

    def _compare(self) -> None:
        for open_round in (own for own in self.journal.rounds if own.comparisons is None):
            members = [own for own in self.members() if own.entry.case in open_round.predicted]
            predictor = load_model(self._draft)
            open_round.comparisons = [
                own
                for member in tracked(members, "Comparing", self.progress)
                for own in compare(predictor, member)
            ]
            self.save()
            self._draft.unlink()
            if errors := open_round.errors:
                self.say(f"On the new runs it had {percent(min(errors))} to {percent(max(errors))}")

    def _fingerprint(self, bundle: Path) -> str:
        return fingerprint(files_fingerprint([bundle]), self.settings, self.goal)

    def finish(self, bundle: Path) -> Predictor:
        """A whole training, checked on runs that are drawn at random and that it never sees."""
        journal, goal = self.journal, self.goal
        if not any(run.role == "test" for run in journal.runs):
            count = min(goal.checks, max(0, goal.budget - len(journal.runs)))
            random = np.random.default_rng([3, len(journal.runs)])
            self.order(self.space.drawn(count, random) if count else (), "test")
            self.make()
        cases = self._write_study()

        def amend(model: Model) -> dict[str, Any]:
            found = list(tested(model.card))
            bound, names = self._survey(model)[0].worst, [own.case for own in found]
            journal.rounds = [
                own for own in journal.rounds if not (own.final and own.trained_on == cases)
            ]
            journal.rounds.append(
                Round(trained_on=cases, bound=bound, predicted=names, comparisons=found, final=True)
            )
            changes = summarise_build(model, journal, goal.tolerance, goal.budget)
            places = {"study": self.source, "runs": self.study.parent} if self.source else {}
            changes["build"] |= {
                n: os.path.relpath(own, bundle.parent) for n, own in places.items()
            }
            return changes

        train(self.study, bundle, progress=self.progress, amend=amend)
        journal.written = self._fingerprint(bundle)
        self.save()
        bound = percent(journal.rounds[-1].bound)
        self.say(f"{len(cases)} runs: the model's error bound is {bound} at worst")
        return load_model(bundle)
