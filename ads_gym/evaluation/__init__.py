"""Functions that evaluate and check agents, tune the built-in rules, and plot the results."""

from ads_gym._lazy import on_demand

# Loaded on first use, so that evaluating does not load Matplotlib.
_MODULES = {
    "Estimate": ".scoring.statistics",
    "Report": ".scoring.report",
    "evaluate": "evaluating",
    "tune_epsilon": ".scoring.tuning",
    "tuned_agent": ".scoring.tuning",
    "evaluate_exactly": "checking",
    "check": "checking",
    "check_figures": ".scoring.checks.checking",
    "trace_frontier": "frontier",
    "plot_reports": ".scoring.plots.reports",
    "plot_pacing": ".scoring.plots.traffic",
    "plot_recovery": ".scoring.plots.traffic",
    "plot_frontier": ".scoring.plots.frontier",
    "leaderboard": ".benchmark.leaderboard",  # its first name; now also ads_gym.leaderboard
}
__all__ = list(_MODULES)
__getattr__ = on_demand(__name__, _MODULES)
