"""How soon do gradients and CMA-ES come near the best loss, for 17 numbers and four logs?

Both search the same unconstrained vector from the same starts, with the same compiled filter, on one core.
Compilation is timed apart.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import cma
import numpy as np
from tqdm import tqdm

import jaxmember as jm
from experiments.tuning.cases import bad_start, unequal_linear
from jaxmember.tuning.fitting.descent import Descent
from jaxmember.tuning.fitting.objective import Objective, Terms
from jaxmember.tuning.fitting.selection import choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained

MARGIN = 10.0
"""The goal, in nats above the best loss: about what 17 numbers gain from fitting the noise."""
PATIENCE = 20
"""CMA-ES is stopped once it has taken this many times as long."""


class TimedObjective(Objective):
    def start_clock(self):
        self.started, self.trace = time.process_time(), []

    def evaluate_all(self, models, each=map):
        for evaluation in super().evaluate_all(models):
            self.trace.append((time.process_time() - self.started, evaluation.training))
            yield evaluation

    def seconds_to(self, goal):
        return next((seconds for seconds, loss in self.trace if loss <= goal), np.inf)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--starts", type=int, default=2)
starts = parser.parse_args().starts
jm.configure_cpu(devices=1)
model, truth = unequal_linear()
logs = [jm.simulate(model, truth, seed=seed).scans for seed in range(4)]
objective = TimedObjective(model, jm.fit_capacity(model, logs[0]), logs, None, Terms(100.0, 1.0, 0.02), 500, 0.0)
for name, call in [
    ("loss", lambda: objective.evaluate(model)),
    ("gradient", lambda: objective.compile_gradient(model)),
]:
    objective.start_clock()
    call()
    print(f"compiling the {name}: {time.process_time() - objective.started:.0f} s")

for seed in range(starts):
    start = bad_start(model, seed)
    free = Unconstrained.of(start, choose_places(start, ["default"], []), period=1.0)
    objective.start_clock()
    with ThreadPoolExecutor(1) as thread:
        settings = {"learning_rate": 0.3, "optimizer": None, "prior_std": 3.0, "max_steps": 300, "may_grow": False}
        Descent(objective, free, threads=thread, bar=tqdm(disable=True), **settings).run()
    goal = min(loss for _, loss in objective.trace) + MARGIN
    by_gradient = objective.seconds_to(goal)

    objective.start_clock()
    search = cma.CMAEvolutionStrategy(np.zeros(len(free)), 1.0, {"seed": seed + 1, "verbose": -9})
    spent = 0.0
    while objective.seconds_to(goal) == np.inf and spent < PATIENCE * by_gradient and not search.stop():
        tries = search.ask()
        search.tell(tries, [objective.evaluate(free.model(vector)).training for vector in tries])
        spent = objective.trace[-1][0]
    short = min(loss for _, loss in objective.trace) - goal
    print(
        f"start {seed}: gradient {by_gradient:.1f} s; CMA-ES {spent:.0f} s, {spent / by_gradient:.0f} times as long, "
        f"in {len(objective.trace)} evaluations" + (f", and still {short:.0f} nats short" if short > 0 else "")
    )
