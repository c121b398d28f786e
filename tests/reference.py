"""A slow, plain simulator: full tables, Python integers, and SciPy's matching for every query.

It shares nothing with the compiled core but the random numbers and the list of keywords.
"""

import copy
import math
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

NEXT_EPISODE, CONTRACTS, COUNTS, CLICKS = 0, 2, 3, 5


def splitmix(key, counter):
    z = (key + (int(counter) + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


class Reference:
    def __init__(self, task, seed, keywords):
        self.task, self.market, self.keywords = task, task.scenario, keywords
        # A market builds its full tables on each use.
        self.ctr, self.estimated_ctr = self.market.ctr, self.market.estimated_ctr
        self.bids, self.values = self.market.bids, self.market.values
        seed_key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        self.key = splitmix(seed_key, NEXT_EPISODE)
        self.unit = 1 if task.impressions else self.market.money_unit
        self.clients = range(self.market.num_clients)
        self.queues, self.members = [0 for _ in self.clients], [1 for _ in self.clients]
        self.steps, self.unbilled = 0, np.zeros(len(self.clients))
        self.is_value = task.model.name == "value"

    def uniform(self, purpose, counter):
        return (splitmix(splitmix(self.key, purpose), counter) >> 11) / 2**53

    def clicked(self, query, slot, ctr):
        drawn = splitmix(splitmix(self.key, CLICKS + slot // 2), query)
        return (drawn >> 32 if slot % 2 else drawn % 2**32) / 2**32 < ctr

    def open_cycle(self, cycle, action):
        kinds, waived, unhappiness = self.market.short_term, [0 for _ in self.clients], 0
        for index, kind in enumerate(kinds):
            counter = 2 * (cycle * len(kinds) + index)
            if cycle == 0 or self.uniform(COUNTS, counter) >= kind.persistence:
                below = np.cumsum(kind.count_probabilities) <= self.uniform(COUNTS, counter + 1)
                self.members[kind.client] = int(below.sum())
            if self.task.impressions:
                share = waived[kind.client] = min(max(action[len(self.clients) + index], 0), 1)
                unhappiness += kind.unhappiness_weight * share**kind.unhappiness_power
        self.allowance = []
        for i in self.clients:
            mean = round((1 - waived[i]) * self.members[i] * self.task.contracts[i] / self.unit, 10)
            extra = self.uniform(CONTRACTS, cycle * len(self.clients) + i) < mean % 1
            self.allowance.append(math.floor(mean) + extra)
        self.opening, self.used = list(self.queues), [0 for _ in self.clients]
        self.pool = self.unbilled.copy()
        return self.market.cycle_length * unhappiness

    @cached_property
    def believed_values(self):
        estimates = self.market.estimated_values
        return self.market.values if estimates is None else estimates

    @cached_property
    def price_scale(self):
        market = self.market
        believed = market.ctr if market.estimated_ctr is None else market.estimated_ctr
        clicks = market.query_rates[:, None] * believed.max(axis=2)
        value, charge = (clicks * self.believed_values).sum(), (clicks * market.bids).sum()
        return value / charge if value and charge else 1

    def page(self, keyword, action, bids):
        """The (client, slot) placements for one query."""
        task, ctr = self.task, self.ctr[keyword]
        allowed = ctr > 0
        for i in self.clients:
            broke = task.budget_rule == "hard" and self.used[i] + bids[i] > self.allowance[i]
            if broke or self.members[i] == 0:
                allowed[i] = False
        if task.assigns:
            placed = {}
            for slot, client in enumerate(map(int, action)):
                if client in self.clients and allowed[client, slot] and client not in placed:
                    placed[client] = slot
            return placed.items()
        believed = ctr if self.estimated_ctr is None else self.estimated_ctr[keyword]
        offers = np.clip(action[: len(self.clients)], -1, 1)[:, None]
        if task.impressions:
            reach = len(self.clients) * (self.market.num_slots + 1)
            gains = believed + np.sinh(np.arcsinh(reach) * offers)
        elif self.is_value:
            offers = np.maximum(offers, -1 + 1e-12)
            prices = self.price_scale * ((1 - offers) / (1 + offers)) ** 2
            charges = self.bids[keyword, :, None]
            gains = believed * (self.believed_values[keyword, :, None] - prices * charges)
        else:
            gains = believed * np.array(bids)[:, None] * offers
        gains = np.maximum(gains, 0) * allowed
        matched = zip(*linear_sum_assignment(gains, maximize=True), strict=True)
        return [(client, slot) for client, slot in matched if gains[client, slot] > 0]

    def luck(self, keyword_weights, click_weights):
        """The last step's luck. `click_weights` is by keyword and client."""
        return sum(keyword_weights[keyword] for keyword in self.asked) + sum(
            click_weights[keyword, client] * (click - math.ceil(ctr * 2**32) / 2**32)
            for keyword, client, ctr, click in self.ads
        )

    def step(self, action):
        task, action = self.task, np.asarray(action, float)
        cycle, phase = divmod(self.steps, task.steps_per_cycle)
        unhappiness = self.open_cycle(cycle, action) if phase == 0 else 0
        shown, clicks, charged = ([0 for _ in self.clients] for _ in range(3))
        self.asked, self.ads = [], []
        value = np.zeros(len(self.clients))
        for query in range(
            self.steps * task.queries_per_step, (self.steps + 1) * task.queries_per_step
        ):
            keyword = self.keywords[query]
            if keyword == self.market.num_keywords:
                continue
            self.asked.append(keyword)
            bids = [round(bid / self.unit) for bid in self.bids[keyword]]
            for i, slot in self.page(keyword, action, bids):
                click = self.clicked(query, slot, self.ctr[keyword, i, slot])
                self.ads.append((keyword, i, self.ctr[keyword, i, slot], click))
                shown[i] += 1
                clicks[i] += click
                charged[i] += click * bids[i]
                value[i] += click * self.values[keyword, i] if self.is_value else 0
                self.used[i] += 1 if task.impressions else click * bids[i]
        self.steps += 1

        before, closing = list(self.queues), phase + 1 == task.steps_per_cycle
        for i in self.clients if closing or task.fast_queue_update else ():
            if task.impressions:
                self.queues[i] = max(self.opening[i] + self.allowance[i] - self.used[i], 0)
            else:
                released = self.allowance[i] * (phase + 1) // task.steps_per_cycle
                floor = -round(task.credit_limits[i] / self.unit)
                self.queues[i] = max(self.opening[i] + self.used[i] - released, floor)
        overdraft = np.maximum(self.queues, 0)
        cost = overdraft.sum() * self.unit * closing
        info = {
            "queues": np.multiply(self.queues, self.unit),
            "impressions": shown,
            "clicks": clicks,
            "cost": cost,
        }
        allowance = np.multiply(self.allowance, self.unit)
        if task.impressions:
            info |= {"requirement": allowance, "unhappiness": unhappiness}
            return sum(clicks) - unhappiness - task.penalty * cost, info
        if self.is_value:
            self.pool, unbilled_before = self.pool + value, self.unbilled
            if closing or task.fast_queue_update:
                owed = np.maximum(np.add(self.opening, self.used), 1)
                self.unbilled = self.pool * overdraft / owed
            info |= {
                "budget": allowance,
                "charged": np.multiply(charged, self.unit),
                "value": value,
            }
            info["billed_value"] = value - self.unbilled + unbilled_before
            penalty = task.overdraft_penalty * self.price_scale
            return info["billed_value"].sum() - penalty * cost, info
        billed = (charged - overdraft + np.maximum(before, 0)) * self.unit
        info |= {"budget": allowance, "charged": np.multiply(charged, self.unit), "billed": billed}
        return info[task.revenue].sum() - task.penalty * cost, info

    def observe(self):
        """What the agent should see before the coming step, block by block."""
        task, market, coming = self.task, self.market, copy.copy(self)
        cycle, phase = divmod(self.steps, task.steps_per_cycle)
        queues = self.queues
        if phase == 0:
            coming.members = list(self.members)
            coming.open_cycle(cycle, np.zeros(task.action_size))
            if task.impressions and task.fast_queue_update:
                queues = np.add(queues, coming.allowance)
        contracts = market.requirements if task.impressions else market.budgets
        scale = max(contracts.mean(), 1 if task.impressions else max(self.bids.max(), self.unit))
        money = self.unit / scale
        blocks = [np.multiply(queues, money)]
        if task.steps_per_cycle > 1:
            blocks += [np.multiply(coming.used, money), [phase / task.steps_per_cycle]]
        short_term_contracts = task.impressions and market.short_term
        if task.budget_rule == "hard" or task.fast_queue_update or short_term_contracts:
            blocks.append(np.multiply(coming.allowance, money))
        if task.fast_queue_update:
            blocks.append(np.multiply(coming.opening, money))
        blocks.append([coming.members[kind.client] for kind in market.short_term])
        query, keywords = self.steps * task.queries_per_step, range(market.num_keywords)
        if task.traffic != "rates":
            length = len(market.query_log)
            blocks.append([query // market.queries_per_arrival % length / length])
        if task.observe_traffic:
            last = list(self.keywords[max(query - task.queries_per_step, 0) : query])
            blocks.append([last.count(keyword) / task.queries_per_step for keyword in keywords])
        if task.assigns:
            blocks.append([self.keywords[query] == keyword for keyword in keywords])
        return np.concatenate(blocks)
