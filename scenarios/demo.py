"""The table that ends `etvbf demo`: four ways of sending, on the same vehicle and with the same filter."""

from common import layout
from common.settings.files import Values, resolve
from common.words import number
from etvbf.errors import InputError
from scenarios.engines.virtual import trial_statistics
from scenarios.results.summary import summary_of
from scenarios.studies import ways

WAYS = (ways.ALWAYS, ways.PAPER, ways.ON_CHANGE, ways.NO_FEEDBACK)


def compare_strategies(values: Values) -> list[str]:
    """Simulates one trial of each way of sending, and returns the blocks of text for a terminal."""
    rows = []
    for way in WAYS:
        # The filter and the trigger's setting stay those of the demo, so only the feedback differs.
        kept = ("filter.name", "trigger.kind") if way.tuned else ("filter.name",)
        settings = {"trigger.reference": None, "filter.at": "estimator"} | ({} if way.tuned else {"trigger.rate": None})
        settings |= {key: value for key, value in way.keys.items() if key not in kept}
        name = way.name.capitalize()
        try:
            summary = summary_of(trial_statistics(resolve(values | settings), 0))
        except InputError:  # Stations need feedback, for example.
            rows.append([name, "–", "–", "–", "not possible here"])
            continue
        error = number(summary["position_rmse"]) + ("" if summary["own_model"] else " m")
        saved = summary["saving"]
        change = "–" if saved is None else "the same"
        if saved and round(saved, 2):
            change = f"{abs(saved):.0%} {'fewer' if saved > 0 else 'more'}"
        rows.append([name, f"{summary['send_rate']:.0%}", error, number(summary["wire_bytes"]), change])
    return [
        "The same samples and filter, simulated once with each way of sending:",
        layout.table(["Way of sending", "Sent", "Error", "Wire bytes", "Against every sample"], rows),
        "To find the cheapest way for an error that you can accept, run `etvbf compare`.",
    ]
