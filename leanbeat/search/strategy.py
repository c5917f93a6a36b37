"""The search: size each method to the budget, fit it in the time left, measure it, and mend it.

Sizing needs no fitting, since an unfitted network is as large and as quick as a fitted one. So
nearly all the time goes to a few candidates that are known to fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from leanbeat.base.errors import InputError
from leanbeat.base.progress import silent
from leanbeat.compress.distill import suits_student
from leanbeat.compress.settings import Int8
from leanbeat.console import remark
from leanbeat.deploy.artefact import Artefact
from leanbeat.ecg.metrics.scores import quality, quality_title
from leanbeat.pipeline.cluster import Pool
from leanbeat.search import designs
from leanbeat.search.budget import COSTS, Budget, Row
from leanbeat.search.designs import RANGES, Design
from leanbeat.search.evaluator import Evaluator, held
from leanbeat.search.journal import Journal
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.fit import Execution
from leanbeat.train.recipes import TrainingRecipe

STUDENT_FROM = 6  # times over the budget: from here, pruning leaves too little of a network
SHARES = {"student": 0.75}  # of the time left, for one fit
OTHER_SHARE = 0.45
SKETCHES = 5  # at most, to size one method
AIM, CLOSE_ENOUGH = 0.96, 0.85  # of the budget
LEAST_EPOCHS = 0.03  # of the most that are worth their time: a shorter fit is not begun
_SPARSE = ("channels+sparse", "sparse", "scanned", "blocks")  # only the native engine gains


class Candidate(NamedTuple):
    row: Row
    model: Checkpoint | None  # None for the source
    int8: Int8


class Order(NamedTuple):
    key: str
    design: Design
    recipe: TrainingRecipe
    most_s: float
    threads: int


@dataclass
class Search:
    source: Artefact
    budget: Budget
    methods: Sequence[str]
    evaluator: Evaluator
    journal: Journal
    run: Execution
    threads: Sequence[int]  # to choose from
    most_epochs: float | None
    candidates: list[Candidate] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # a method, and why

    @property
    def before(self) -> Row:
        """The source's scores in float32."""
        return self.candidates[0].row["float32"]

    def _fits(self, row: Row) -> bool:
        return not self.budget.misses(row, self.before)

    def _has_time(self, key: str) -> bool:
        return self.journal.once(f"{key} begun", lambda: self.journal.left_s > 0)

    def _add(self, key: str, name: str, model: Checkpoint | None, int8: Int8) -> Row:
        artefact = self.source if model is None else held(model)
        row = self.journal.once(
            key, lambda: self.evaluator.measure(artefact, int8) | {"name": name}
        )
        self.candidates.append(Candidate(row, model, int8))
        costs = ", ".join(f"{row[key]:,.0f} {unit}" for key, unit in COSTS.items() if row.get(key))
        remark(f"{name}: {costs}, validation {quality_title(row)} {100 * quality(row):.2f}")
        return row

    def _measure(self, key: str, name: str, model: Checkpoint | None) -> None:
        """And where int8 alone keeps it out, with layers in float32, and then fitted to int8."""
        material, row = self.evaluator.material, self._add(key, name, model, Int8())
        if self._fits(row) or not self._fits(row | row["float32"] | {"verified": True}):
            return
        if self._has_time(f"{key} float") and self._fits(
            self._add(f"{key} float", f"{name} + float layers", model, Int8(scan=True))
        ):
            return
        start, key = model or material.source, f"{key}-rounded"
        if start is not None and self.most_epochs != 0 and self._has_time(key):
            if self.journal.model(key, material.source) is None:
                recipe = designs.fine_tuning(start.card, material)
                recipe = replace(
                    recipe, epochs=min(recipe.epochs, self.most_epochs or recipe.epochs)
                )
                run = replace(self.run, most_s=OTHER_SHARE * self.journal.left_s)
                self.journal.keep(key, designs.rounded(start, material, recipe, run))
            self._add(key, f"{name} + QAT", self.journal.model(key, material.source), Int8())

    def _obstacle(self, method: str) -> str | None:
        if method == "student" and not self.evaluator.material.card.plain:
            return "a narrower copy, as `channels` makes, is the student of such a model"
        if method == "student":
            return "with no epochs it learns nothing" if self.most_epochs == 0 else None
        if self.evaluator.material.source is None:
            return "this ONNX file cannot be brought into PyTorch"
        first, most_ram = self.candidates[0].row, self.budget.max_ram_bytes
        if first["engine"] == "native":
            needs_less_ram = most_ram and first["ram_bytes"] > most_ram
            return "zeros save no RAM" if needs_less_ram and "channels" not in method else None
        if self.budget.engine == "native":
            return "the native engine cannot run the source's layers"
        return "ONNX Runtime gains nothing from zeros" if method in _SPARSE else None

    def _plan(self) -> list[tuple[str, Budget]]:
        """Each method with the size to aim at, the most promising first."""
        first = self.candidates[0].row
        self.skipped |= {m: why for m in self.methods if (why := self._obstacle(m))}

        def ordered(goal: Budget) -> list[tuple[str, Budget]]:
            far = goal.load(first) >= STUDENT_FROM and suits_student(self.evaluator.material.card)
            order = list(RANGES) if far else ["sparse", "channels", "student", *RANGES]
            usable = (m for m in order if m in self.methods and m not in self.skipped)
            return [(method, goal) for method in dict.fromkeys(usable)]

        if not self.budget.limits:
            steps = [ordered(Budget(first["bytes"] / times)) for times in (3, 9, 27, 81, 1.5)]
            return [pair for turn in range(2) for step in steps for pair in step[turn : turn + 1]]
        if self._fits(self.candidates[-1].row):
            return []
        plan = ordered(self.budget)
        # One well inside the budget shows what the rest of it buys.
        tight = self.budget.tighter(3)
        return plan[:1] + [(method, tight) for method, _ in plan[:1]] + plan[1:]

    def _size(self, method: str, goal: Budget) -> tuple[float, float]:
        """The largest share to keep that fits, or else the least over; and its load."""
        material, first = self.evaluator.material, self.candidates[0].row
        least, most, cost = RANGES[method]
        loads: dict[float, float] = {}
        keep, quiet = AIM / cost / (goal.load(first) or 1), replace(self.run, progress=silent)
        while (keep := min(max(keep, least), most)) not in loads and len(loads) < SKETCHES:
            earlier = list(loads.items())[-1:]
            load = loads[keep] = goal.load(
                self.evaluator.sketch(Design(method, keep).make(material, quiet))
            )
            if CLOSE_ENOUGH <= load <= 1 or self.journal.left_s < 0:
                break
            # An engine has costs of its own, so the line through two sketches misses the origin.
            slope = next(((load - own) / (keep - at) for at, own in earlier), load / keep)
            step = (AIM - load) / slope if slope > 0 else keep * (0.5 if load < 1 else -0.5)
            keep = max(keep + step, keep / 8)
        fitting = [keep for keep, load in loads.items() if load <= 1]
        keep = max(fitting) if fitting else min(loads, key=lambda keep: loads[keep])
        return keep, loads[keep]

    def _schedule(self, design: Design, recipe: TrainingRecipe) -> tuple[float, float, int]:
        """Its epochs, the seconds that it may take, and its threads."""
        material = self.evaluator.material
        model = design.make(material, replace(self.run, progress=silent))
        paces = {
            count: self.evaluator.step_s(model, recipe, self.run, count) for count in self.threads
        }
        threads = min(paces, key=lambda count: paces[count])
        seconds = SHARES.get(design.method, OTHER_SHARE) * self.journal.left_s
        epoch_s = paces[threads] * max(1, len(material.train) // recipe.batch_size)
        wanted = self.most_epochs or recipe.epochs
        epochs = min(wanted, seconds / epoch_s)
        # The pace may slacken, so a fit is cut short only when it is well over its share.
        most_s = min(1.25 * seconds, self.journal.left_s)
        return round(epochs, 3) if epochs >= LEAST_EPOCHS * wanted else 0, most_s, threads

    def _order(self, key: str, method: str, goal: Budget) -> Order | str:
        """Or why there is none."""
        if not self._has_time(key):
            return "the time ran out"
        try:
            keep, load = self.journal.once(f"{key} size", lambda: self._size(method, goal))
        except InputError as refusal:
            return str(refusal).partition(":")[0]
        # What cannot fit is fitted only while it might be the closest.
        nearest = min(self.budget.load(candidate.row) for candidate in self.candidates)
        if load > 1 and (goal != self.budget or load >= nearest):
            aim = "the budget" if goal == self.budget else "the search's own next aim"
            return f"its smallest is {load - 1:.0%} over the limits of {aim}"
        design = Design(method, keep)
        recipe = design.recipe(self.evaluator.material)
        if self.most_epochs == 0:
            return Order(key, design, replace(recipe, epochs=0), 0, 1)
        epochs, most_s, threads = self.journal.once(
            f"{key} time", lambda: self._schedule(design, recipe)
        )
        if not epochs:
            return "the time ran out"
        return Order(key, design, replace(recipe, epochs=epochs), most_s, threads)

    def _rounds(self, width: int) -> Iterator[list[Order]]:
        orders: list[Order] = []
        named: set[tuple[str, str]] = set()
        for index, (method, goal) in enumerate(self._plan()):
            order = self._order(f"{index}-{method}", method, goal)
            if isinstance(order, str):
                if not any(method == own for own, _ in named):
                    self.skipped[method] = order
            elif (name := (method, order.design.name(self.evaluator.material))) not in named:
                named.add(name)
                self.skipped.pop(method, None)
                orders.append(order)
            if len(orders) == width:
                yield orders
                orders = []
        yield orders

    def carry_out(self, pool: Pool) -> None:
        """Nothing is timed while a fit runs."""
        material, journal = self.evaluator.material, self.journal
        self._measure("source", "int8", None)
        run = self.run if type(pool) is Pool else replace(self.run, progress=silent)
        for orders in self._rounds(pool.width):
            left = [o for o in orders if journal.model(o.key, material.source) is None]
            tasks = []
            for _, design, recipe, most_s, threads in left:
                remark(f"fitting {design.name(material)} for {recipe.epochs:g} epochs")
                how = (recipe if recipe.epochs else None, replace(run, most_s=most_s), threads)
                tasks.append(partial(designs.fitted, design, material, *how))
            for place, model in pool.run(tasks):
                journal.keep(left[place].key, model)
            for key, design, *_ in orders:
                self._measure(key, design.name(material), journal.model(key, material.source))
