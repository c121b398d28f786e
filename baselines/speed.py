"""Every speed and memory figure, side by side in one run.

The parts are step, vector, value, restore, threads, scale, growth, frames, startup, training (needs
the train extra) and imports. Two more run only if named: auctions, and learners (a quarter of an
hour).
Rates are the best of several interleaved rounds, since other load on the machine only ever slows
a round.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from scipy.optimize import linear_sum_assignment

import ads_gym
from ads_gym.agents import MaxWeight, load_agent

PAPER = ads_gym.load_scenario("paper")
QUERIES_PER_TIME_SLOT = PAPER.query_rates.sum()
BUDGETS = np.asarray(PAPER.budgets)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help="default: all but auctions and learners")
parser.add_argument("--quick", action="store_true", help="tiny sizes, whose figures mean nothing")
parser.add_argument(
    "--against", metavar="PYTHON", help="for auctions: a Python with a release that lacks --tune-on"
)
ARGUMENTS = parser.parse_args()


def size(full: int) -> int:
    return max(full // 100, 1) if ARGUMENTS.quick else full


def show(what: str, value: str, target: str = "") -> None:
    print(f"{what:<62}{value:>16}   {target}", flush=True)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def quickest(*jobs: Callable[[], Any], rounds: int = 7) -> np.ndarray:
    return np.min([[seconds(job) for job in jobs] for _ in range(size(rounds))], axis=0)


def in_new_process(code: str, clock: str = "perf_counter", **variables: str) -> tuple[float, float]:
    """The seconds that `code` takes after Python has started, and the peak memory in MB."""
    program = (
        f"import time; start = time.{clock}()\n{code}\nprint(time.{clock}() - start)\n"
        # Linux only: unlike getrusage, this does not count the parent's memory.
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    output = subprocess.check_output([sys.executable, "-c", program], env=os.environ | variables)
    elapsed, kilobytes = map(float, output.split()[-2:])
    return elapsed, kilobytes / 1024


def step_alone(env: gym.Env, actions: list[Any]) -> None:
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()


def step() -> None:
    ours, cart_pole, count = gym.make("AdAllocation-v0"), gym.make("CartPole-v1"), size(20_000)
    jobs = []
    for env in (ours, cart_pole):
        env.reset(seed=0)
        env.action_space.seed(0)
        jobs.append(partial(step_alone, env, [env.action_space.sample() for _ in range(count)]))
    own, other = count / quickest(*jobs, rounds=15)
    show("CartPole-v1, steps a second", f"{other:,.0f}")
    show("AdAllocation-v0, steps a second", f"{own:,.0f}")
    show("  as a multiple of CartPole", f"{own / other:.2f}", "at least 1")


def plain_loop(cycles: int) -> None:
    """Max-weight on `paper` as one would first write it: SciPy's matching for every query."""
    rng, queues = np.random.default_rng(0), np.zeros(PAPER.num_clients)
    ctr, bids, budgets = PAPER.ctr, PAPER.bids, BUDGETS
    chances = np.append(PAPER.query_rates, 1 - QUERIES_PER_TIME_SLOT)
    for _ in range(cycles):
        weights = np.maximum(1 - 0.03 * queues, 0)
        for keyword in rng.choice(len(chances), PAPER.cycle_length, p=chances):
            if keyword < PAPER.num_keywords:
                gains = ctr[keyword] * (bids[keyword] * weights)[:, None]
                for client, slot in zip(*linear_sum_assignment(gains, maximize=True), strict=True):
                    if gains[client, slot] > 0 and rng.random() < ctr[keyword, client, slot]:
                        queues[client] += bids[keyword, client]
        queues = np.maximum(queues - np.floor(budgets + rng.random(len(budgets))), 0)


def max_weight_job(
    market: ads_gym.Scenario, replicas: int, steps: int, threads: int = 1
) -> Callable[[], None]:
    env = gym.make_vec(
        "AdAllocation-v0", replicas, scenario=market, num_threads=threads, cycles=10**6
    )
    agent, state = MaxWeight(env, 0.6 / market.cycle_length), [env.reset(seed=0)[0]]

    def job() -> None:
        for _ in range(steps):
            state[0] = env.step(agent.predict(state[0])[0])[0]

    return job


def vector() -> None:
    for time_slots, steps, target in ((20, size(200), 400), (1440, size(10), 1000)):
        market = PAPER.replace(cycle_length=time_slots, budgets=BUDGETS * time_slots / 20)
        jobs = [max_weight_job(market, 1024, steps, threads) for threads in (1, 2)]
        plain, one, two = quickest(partial(plain_loop, size(1000)), *jobs, rounds=15)
        plain_rate = size(1000) * PAPER.cycle_length * QUERIES_PER_TIME_SLOT / plain
        rate = 1024 * steps * time_slots * QUERIES_PER_TIME_SLOT / one
        show("Plain loop, queries a second", f"{plain_rate:,.0f}")
        show(f"1,024 replicas, {time_slots:,} time slots a cycle, queries a second", f"{rate:,.0f}")
        show(
            "  as a multiple of the plain loop", f"{rate / plain_rate:,.0f}", f"at least {target:,}"
        )
        show("  two threads, as a multiple of one", f"{one / two:.2f}", "at least 1.6")


def value() -> None:
    """With values equal to bids and these actions, both models show the same ads."""
    weights = np.linspace(0.5, 1, PAPER.num_clients)
    prices = 1 - weights
    actions = {
        "AdAllocation-v0": weights,
        "AdValue-v0": (1 - np.sqrt(prices)) / (1 + np.sqrt(prices)),
    }
    for replicas, steps in ((1, 10_000), (1024, 100)):
        jobs = []
        for env_id, action in actions.items():
            settings: dict[str, Any] = {
                "scenario": PAPER.replace(values=PAPER.bids),
                "cycles": 10**6,
            }
            env: Any = gym.make(env_id, **settings)
            if replicas > 1:
                env, action = (
                    gym.make_vec(env_id, replicas, **settings),
                    np.tile(action, (replicas, 1)),
                )
            env.reset(seed=0)
            jobs.append(partial(repeat, partial(env.step, action.astype(np.float32)), size(steps)))
        revenue_model, value_model = quickest(*jobs, rounds=15)
        show(
            f"A step of AdValue-v0 over one of AdAllocation-v0, {replicas:,} at once",
            f"{value_model / revenue_model:.2f}",
            "at most 1.2",
        )


def restore() -> None:
    for replicas, count in ((1, size(2000)), (1024, size(100))):
        env: Any = gym.make("AdAllocation-v0", cycles=10**6)
        if replicas > 1:
            env = gym.make_vec("AdAllocation-v0", replicas, cycles=10**6)
        env.reset(seed=0)
        base, action = env.unwrapped, np.ones(env.action_space.shape, np.float32)
        state = base.clone_state()
        calls = [partial(env.step, action)]
        calls += [partial(base.restore_state, state, seed) for seed in (None, 1)]
        a_step, *restores = quickest(*(partial(repeat, call, count) for call in calls), rounds=15)
        show(
            f"Restoring {replicas:,} at once, without and with a seed, in steps",
            "{:.1f}, {:.1f}".format(*np.divide(restores, a_step)),
            "at most 3",
        )


def repeat(call: Callable[[], Any], count: int) -> None:
    for _ in range(count):
        call()


@contextmanager
def every_core_busy() -> Iterator[None]:
    # Each ends by itself, should this script be killed.
    spin = "import time\nend = time.time() + 120\nprint(flush=True)\nwhile time.time() < end: pass"
    line, cores = [sys.executable, "-c", spin], os.cpu_count() or 1
    others = [subprocess.Popen(line, stdout=subprocess.PIPE) for _ in range(cores)]
    try:
        for other in others:
            assert other.stdout and other.stdout.readline()
        yield
    finally:
        for other in others:
            other.kill()
            other.communicate()


def threads() -> None:
    """Total times here, since the best round would hide the waits that are to be measured."""

    def compare(what: str, replicas: int, steps: int) -> None:
        jobs = [max_weight_job(PAPER, replicas, size(steps), count) for count in (1, 2)]
        quickest(*jobs, rounds=1)
        one, two = np.sum([[seconds(job) for job in jobs] for _ in range(size(20))], axis=0)
        show(f"Two threads' time over one's, {what}", f"{two / one:.2f}", "at most 1.2")

    for replicas in (2, 16, 64):
        compare(f"on steps of {replicas} replicas", replicas, 2000)
    with every_core_busy():
        compare("with every core busy", 1024, 300)


def scale() -> None:
    huge = {"clients": size(10_000), "bidders": 20, "slots": 4}
    _, memory = in_new_process(
        "import gymnasium as gym, ads_gym\n"
        f"market = ads_gym.generate_scenario(keywords={size(100_000)}, **{huge})\n"
        "env = gym.make('AdAllocation-v0', scenario=market); env.reset(seed=0)\n"
        "for _ in range(10): env.step(env.action_space.sample())"
    )
    show(
        "100,000 keywords x 10,000 clients, built and stepped: MB", f"{memory:,.0f}", "under 1,000"
    )
    markets = [
        ads_gym.generate_scenario(keywords=keywords, cycle_length=20, **huge)
        for keywords in (1000, size(100_000))
    ]
    few, many = quickest(*(max_weight_job(market, 1, 200) for market in markets))
    show(
        "  a step's time, as a multiple of that with 1,000 keywords", f"{many / few:.2f}", "near 1"
    )
    env = gym.make("AdAllocation-v0", scenario=markets[1], render_mode="ansi")
    env.reset(seed=0)
    # The first view waits for the optimum or its bound, which its headline gives.
    show("  its upper bound on the optimum: seconds", f"{seconds(env.render):.1f}", "under 60")
    market = ads_gym.generate_scenario(keywords=size(2000), clients=500, bidders=20, slots=3)
    solving = seconds(partial(ads_gym.offline_optimum, market))
    show("Optimum for 2,000 keywords x 500 clients: seconds", f"{solving:.1f}", "under 60")


def growth() -> None:
    costs = []
    for clients in (2, size(100), size(1000)):
        market = ads_gym.generate_scenario(keywords=5 * clients, clients=clients)
        env = gym.make("AdAllocation-v0", scenario=market)
        solving = seconds(partial(ads_gym.offline_optimum, market))
        costs.append((solving, quickest(partial(load_agent, "generalist", env), rounds=5)[0]))
    # The first market only loads the libraries.
    for name, few, many in zip(("The optimum", "Loading generalist"), *costs[1:], strict=True):
        show(f"{name} at 100 and 1,000 clients: seconds", f"{few:.2f}, {many:.2f}")
        show("  grows by", f"{many / few:.1f}", "at most 15")


def frames() -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    def plain_figure() -> None:
        figure = Figure(figsize=(9.6, 4), dpi=80)
        for axes in figure.subplots(1, 3):
            axes.barh(np.arange(len(BUDGETS)), BUDGETS)
        FigureCanvasAgg(figure).draw()

    def frame() -> None:
        env.step(env.action_space.sample())
        env.render()

    env = gym.make("AdAllocation-v0", render_mode="rgb_array")
    env.reset(seed=0)
    own, plain = quickest(frame, plain_figure, rounds=15)
    show("Rendered frames a second", f"{1 / own:,.0f}")
    show("  as a multiple of three Matplotlib bar charts", f"{plain / own:.0f}", "at least 10")


def startup() -> None:
    ours = (
        "import gymnasium as gym, ads_gym\n"
        "env = gym.make('AdAllocation-v0'); env.reset(); env.step(env.action_space.sample())"
    )
    programs = ours, "import gymnasium, numba"
    own, base = np.min(
        [[in_new_process(code)[0] for code in programs] for _ in range(size(7))], axis=0
    )
    show("Import, make and first step: seconds", f"{own:.2f}")
    show("  as a multiple of importing gymnasium and numba", f"{own / base:.2f}", "at most 3")
    # In CPU seconds. The imports are timed on both sides, as the machine's speed may drift.
    imports_alone = partial(in_new_process, programs[1], "process_time")
    bases = [imports_alone()[0] for _ in range(size(3))]
    with tempfile.TemporaryDirectory() as folder:
        empty_cache = {} if ARGUMENTS.quick else {"NUMBA_CACHE_DIR": folder}
        own = in_new_process(ours, "process_time", **empty_cache)[0]
    base = np.median(bases + [imports_alone()[0] for _ in range(size(3))])
    show("The same with nothing compiled yet: CPU seconds", f"{own:.1f}")
    show("  as a multiple of importing gymnasium and numba", f"{own / base:.0f}", "at most 45")


def training() -> None:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv

    from ads_gym.learning import train

    spent = {"step": 0.0, "learn": 0.0}

    def timing(owner: type, method: str) -> Any:
        original = getattr(owner, method)

        def timed(*arguments: Any, **more: Any) -> Any:
            start = time.perf_counter()
            result = original(*arguments, **more)
            spent[method] += time.perf_counter() - start
            return result

        return patch.object(owner, method, timed)

    with timing(VecEnv, "step"), timing(PPO, "learn"), tempfile.TemporaryDirectory() as folder:
        market, steps = ("single", 100) if ARGUMENTS.quick else ("paper", 600_000)
        train(gym.make("AdAllocation-v0", scenario=market, cycles=size(1000)), folder, steps=steps)
    share = spent["step"] / spent["learn"]
    show("Env, features and adapter: share of PPO's time", f"{share:.1%}", "under 10%")


def run_learner(market: ads_gym.Scenario, algo: str) -> float:
    """The CPU seconds of this process after a default run, with its tuning and comparison."""
    from ads_gym.learning import train

    env = gym.make("AdAllocation-v0", scenario=market, cycles=size(1000))
    with tempfile.TemporaryDirectory() as folder:
        train(env, folder, algo=algo, seed=1, steps=100 if ARGUMENTS.quick else None)
    return time.process_time()


def learners() -> None:
    """Each run has a fresh process, so that none gains from what another has cached."""

    def cpu_seconds(market: ads_gym.Scenario, algo: str) -> float:
        if ARGUMENTS.quick:
            return run_learner(market, algo)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(run_learner, market, algo).result()

    hundred = ads_gym.generate_scenario(keywords=100, clients=100, seed=100)
    markets = [("paper", PAPER, 0.1), ("hundred", hundred, 0.5)]
    if ARGUMENTS.quick:
        markets = [("single", ads_gym.load_scenario("single"), 1)]
    for name, market, target in markets:
        td, ppo = cpu_seconds(market, "td"), cpu_seconds(market, "ppo")
        show(f"A whole run of td and of PPO on {name}: CPU seconds", f"{td:.0f}, {ppo:.0f}")
        show("  td's time over PPO's", f"{td / ppo:.3f}", f"at most {target}")


def imports() -> None:
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (size(500_000), size(5_000_000)):
            rng, log = np.random.default_rng(0), Path(folder, "log.csv")
            columns = [rng.integers(top, size=rows) for top in (2000, 50, 3, 30)]
            with log.open("w") as file:
                file.write("time,keyword,client,position,click\n")
                for row, (keyword, client, slot, luck) in enumerate(
                    zip(*map(np.ndarray.tolist, columns), strict=True)
                ):
                    file.write(f"{row},word {keyword},shop {client},{slot + 1},{luck == 0:d}\n")
            costs.append(in_new_process(f"import ads_gym; ads_gym.import_scenario({str(log)!r})"))
            show(f"Importing a log of {rows:,} rows", "{:.1f} s, {:,.0f} MB".format(*costs[-1]))
    growth = np.divide(costs[1], costs[0])
    show(
        "  ten times the rows: time and memory grow by",
        "{:.1f}, {:.1f}".format(*growth),
        "at most 10",
    )


def auctions() -> None:
    """Import a log in halves, tune three rules on the first, and score them on the second."""
    rows, rng = size(50) * 2000, np.random.default_rng(0)
    predictions = rng.lognormal(-5.8, 0.5, rows)
    prices = rng.lognormal(3.6, 0.9, rows).clip(1, 300).round()
    log = np.column_stack([rng.random(rows) < predictions, prices, predictions])
    rules = "--agent pi-control --agent dual-descent --agent throttle"
    evaluate = f"evaluate --budget-rule hard --steps-per-cycle 20 --hindsight {rules} --scenario"
    imports = [
        f"import log.csv --budget 2000 --rows 1-{rows // 2} --out first.toml",
        f"import log.csv --budget 2000 --rows {rows // 2 + 1}- --out rest.toml",
    ]

    def cpu_seconds(python: str, lines: list[str], folder: str) -> float:
        program = "import sys; from ads_gym.cli import main; sys.exit(main())"
        # The other release must not find this one's source.
        variables = os.environ | ({} if python == sys.executable else {"PYTHONPATH": ""})
        before = os.times()
        for line in lines:
            command = [python, "-c", program, *line.split()]
            subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        return sum(os.times()[2:4]) - sum(before[2:4])

    with tempfile.TemporaryDirectory() as folder:
        header = "click,price,pctr"
        np.savetxt(Path(folder, "log.csv"), log, "%.9g", ",", header=header, comments="")
        compiles = [f"{evaluate} bidding --cycles 1 --episodes 2 --set step=1 --set rate=0.1"]
        cpu_seconds(sys.executable, compiles, folder)
        lines = [*imports, f"{evaluate} rest.toml --tune-on first.toml"]
        ours = cpu_seconds(sys.executable, lines, folder)
        show(f"Importing {rows:,} auctions, tuning and scoring three rules", f"{ours:.1f} CPU s")
        if ARGUMENTS.against:
            cpu_seconds(ARGUMENTS.against, compiles, folder)
            # With no --tune-on, a rule is tuned on the half that scores it, which is as much work.
            theirs = cpu_seconds(ARGUMENTS.against, [*imports, f"{evaluate} rest.toml"], folder)
            show(f"  over the other release's {theirs:.1f}", f"{ours / theirs:.2f}", "at most 0.33")


if __name__ == "__main__":
    usual = step, vector, value, restore, threads, scale, growth, frames, startup, training, imports
    parts = {part.__name__: part for part in (*usual, learners, auctions)}
    for name in set(ARGUMENTS.parts) - set(parts):
        parser.error(f"{name!r} is none of {', '.join(parts)}")
    for name in ARGUMENTS.parts or [part.__name__ for part in usual]:
        parts[name]()
