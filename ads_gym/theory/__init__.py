"""Offline optima, regret floors, overdraft bounds and exact solutions of small markets.

Theorems are numbered as in Bo Tan and R. Srikant, "Online Advertisement, Optimization and
Stochastic Networks" (arXiv:1009.0870). A `scenario` argument accepts a `Scenario`, the name of a
built-in market or the path of a scenario file. A function raises `InputError` for a market that its
proof does not cover. Results about budgets also hold for `AdValue-v0`, with value in place of
revenue.
"""

from ads_gym._lazy import on_demand

# Loaded on first use: the envs need this package's solver-free parts, and must load no solver.
_MODULES = {
    "offline_optimum": "offline.optimum",
    "hindsight_optimum": "offline.optimum",
    "has_unique_prices": "offline.uniqueness",
    "fair_requirements": "offline.impressions",
    "gap_bound": "bounds.paper",
    "queue_bound": "bounds.paper",
    "misestimated_revenue_bound": "bounds.paper",
    "one_client_lower_bound": "bounds.paper",
    "overdraft_lower_bound": "bounds.paper",
    "click_gap_bound": "bounds.paper",
    "credit_queue_bound": "bounds.paper",
    "sharp_overdraft_bound": "bounds.sharp",
    "regret_floor": "floors.floor",
    "best_floor": "floors.floor",
    "Floor": "floors.floor",
    "least_overdraft": "floors.overdraft_limits",
    "best_trade_off": "exact.trade_off",
    "trade_off_curve": "exact.trade_off",
    "ThresholdRule": "exact.threshold",
    "threshold_performance": "exact.threshold",
    "solve_threshold": "exact.threshold",
    "underdraft_thresholds": "bounds.underdraft",
    "paper_credit_limits": "bounds.underdraft",
}
__all__ = list(_MODULES)
__getattr__ = on_demand(__name__, _MODULES)
