"""Rollouts, exact chains, the lower-bound check, tuning and plots."""

from ads_gym._lazy import on_demand

# Loaded on first use, so that evaluating does not load Matplotlib.
_MODULES = {
    "Estimate": "statistics",
    "Report": "report",
    "evaluate": "rollout",
    "tune_epsilon": "tuning",
    "tuned_agent": "tuning",
    "evaluate_exactly": "checks.exact",
    "check": "checks.checking",
    "check_figures": "checks.checking",
    "plot_reports": "plots.reports",
    "plot_pacing": "plots.traffic",
    "plot_recovery": "plots.traffic",
    "plot_frontier": "plots.frontier",
    "leaderboard": ".experiments.leaderboard",  # its first name; now also ads_gym.leaderboard
}
__all__ = list(_MODULES)
__getattr__ = on_demand(__name__, _MODULES)
