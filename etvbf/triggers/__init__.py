"""When a sensor sends, and what its silence then means: the triggers, and the table that finds one by name."""

TRIGGERS = {
    "stochastic": "etvbf.triggers.innovation:Stochastic",
    "threshold": "etvbf.triggers.innovation:Threshold",
    "periodic": "etvbf.triggers.periodic:Periodic",
    "always": "etvbf.triggers.periodic:Always",
    "tracker": "etvbf.triggers.tracker:Tracker",
}
