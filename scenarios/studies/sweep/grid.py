"""What a sweep varies: its methods, the values of its keys and its targets. Their combinations are its points."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from common.settings.files import Values, parse_value, resolve
from common.settings.keys import Scenario
from common.settings.rules import SIMULATION
from etvbf.checking import flatten, suggestion
from etvbf.errors import InputError, prefix_errors
from scenarios.results.pages.sweep_curves import SweepTopic
from scenarios.results.points import MATCH, METHOD, Point, is_number
from scenarios.studies.study import StudyRequest, StudyResult

MAX_POINTS, MAX_NAME_LENGTH = 10_000, 100
MATCHED_METRICS = {"send_rate": 1.0, "wire_bytes": 1e15}  # each with its largest target
MATCH_KEY = "match.key"


class SweepGrid(NamedTuple):
    """`grid_of` checks what a user gave."""

    vary: Mapping[str, list[Any]] = {}  # the values of each key
    methods: Mapping[str, Values] = {}  # the keys of each method, by its name
    match: Mapping[str, Any] = {}  # one metric's targets, and perhaps the `key` to tune
    topic: SweepTopic = SweepTopic()
    # For an experiment whose points are no grid: the keys of each, in place of `vary`.
    listed: Sequence[Values] = ()
    # For an experiment with its own page. It takes the request, the simulated points and the folder.
    describe: Callable[[StudyRequest, Sequence[Point], Path], StudyResult] | None = None

    @property
    def points(self) -> Sequence[Values]:
        """Every combination of the varied keys' values."""
        combinations = itertools.product(*self.vary.values())
        return self.listed or [dict(zip(self.vary, values, strict=True)) for values in combinations]

    @property
    def targets(self) -> list[Values]:
        return [{MATCH + name: target} for name in MATCHED_METRICS for target in self.match.get(name, ())]

    def key_to_tune(self, point: Point) -> str | None:
        """The `match.key` of the point's own method."""
        return self.methods.get(point.coordinates.get(METHOD, ""), {}).get(MATCH_KEY)


def points_of(values: Values, grid: SweepGrid) -> list[Point]:
    """The points of the first method come first. Their triggers are not yet tuned."""
    points = []
    for name, own in (grid.methods or {"": {}}).items():
        for varied in grid.points:
            settings = {key: value for key, value in own.items() if key != MATCH_KEY} | varied
            with prefix_errors(method_prefix(name)):
                scenario = resolve(values | settings, SIMULATION)
            place = ({METHOD: name} if name else {}) | varied
            points += [Point(settings, scenario, coordinates=place | target) for target in grid.targets or [{}]]
    return points


def method_prefix(name: str | None) -> str:
    """What an error or a note about one method starts with."""
    return f"method {name!r}: " if name else ""


def grid_of(vary: Any = None, methods: Any = None, match: Any = None) -> SweepGrid:
    """Checks the three parts of a sweep, from Python, a file or the command line."""
    grid = SweepGrid(_check_vary(vary or {}), _check_methods(methods or {}), _check_match(match or {}))
    if not (grid.vary or grid.methods or grid.targets):
        raise InputError("vary: a sweep needs --vary KEY=A,B,C, methods or --match, or a file with a table [sweep]")
    if math.prod(len(part) or 1 for part in (*grid.vary.values(), grid.methods, grid.targets)) > MAX_POINTS:
        raise InputError(f"vary: a sweep has at most {MAX_POINTS:,} points")
    for name, own in grid.methods.items():
        for key in own.keys() & grid.vary.keys():
            raise InputError(f"{method_prefix(name)}{key}: it is varied too; give it in one place only")
        if not isinstance(own.get(MATCH_KEY, ""), str):
            raise InputError(f"{method_prefix(name)}{MATCH_KEY}: expected a key, such as trigger.options.size")
    return grid


def _check_vary(vary: Any) -> dict[str, list[Any]]:
    axes = flatten(vary) if isinstance(vary, dict) else {}
    if vary and not (axes and all(isinstance(values, list) and values for values in axes.values())):
        raise InputError('vary: expected a list of values for each key, as in {"link.loss": [0, 0.1]}')
    return axes


def _check_methods(methods: Any) -> dict[str, Values]:
    if not (isinstance(methods, dict) and all(isinstance(own, dict) for own in methods.values())):
        raise InputError('methods: expected the keys of each method by its name, as in {"IMM": {"filter.name": "imm"}}')
    for name, own in methods.items():
        if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_LENGTH):
            raise InputError(f"methods: a name is 1 to {MAX_NAME_LENGTH} printable characters, got {name!r:.60}")
        for table in (key for key, value in own.items() if isinstance(value, dict)):
            if table.partition(".")[0] not in (*Scenario.__struct_fields__, "match"):
                hint = f'if the method is "{name}.{table}", put its name in quotes'
                raise InputError(f"{method_prefix(name)}{table}: unknown key; {hint}")
    return {name: flatten(own) for name, own in methods.items()}


def _check_match(match: Any) -> dict[str, Any]:
    expected = f"expected targets for one of {' and '.join(MATCHED_METRICS)}, as in send_rate = [0.1, 0.2]"
    if not isinstance(match, dict):
        raise InputError(f"match: {expected}")
    checked = {name.removeprefix(MATCH): value for name, value in match.items()}
    for name, value in checked.items():
        if name == "key":
            if not isinstance(value, str):
                raise InputError(f"{MATCH_KEY}: expected a key, such as trigger.options.size, got {value!r:.60}")
        elif name not in MATCHED_METRICS:
            raise InputError(f"match.{name}: {expected}{suggestion(name, [*MATCHED_METRICS, 'key'])}")
        else:
            checked[name] = targets = value if isinstance(value, list) else [value]
            if not (targets and all(is_number(each) and 0 < each <= MATCHED_METRICS[name] for each in targets)):
                wanted = "shares above 0 and at most 1" if name == "send_rate" else "numbers of bytes above 0"
                raise InputError(f"match.{name}: expected {wanted}, got {value!r:.60}")
    if checked and len(checked.keys() - {"key"}) != 1:
        raise InputError(f"match: {expected}")
    return checked


def parse_grid(varied: Iterable[str]) -> SweepGrid:
    """The grid of some options of `--vary`."""
    return grid_of(parse_lists("--vary", varied))


def parse_match(options: Iterable[str]) -> dict[str, Any]:
    lists = parse_lists("--match", options)
    return {name: values[0] if len(values) == 1 else values for name, values in lists.items()}


def parse_lists(flag: str, options: Iterable[str]) -> dict[str, list[Any]]:
    """The values of each key, from options such as `KEY=A,B,C` and `KEY=START:STEP:STOP`."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        with prefix_errors(f"{flag} "):
            if not equals or not text:
                raise InputError(f"{option}: expected KEY=A,B,C or KEY=START:STEP:STOP")
            if key in axes:
                raise InputError(f"{key}: given twice")
            items = [item for part in _split_at_commas(text) for item in _expand_range(key, part)]
        axes[key] = [parse_value(key, item) for item in items]
    return axes


def _split_at_commas(text: str) -> Iterator[str]:
    """Splits only outside brackets, so that a value may be a matrix."""
    depth, start = 0, 0
    for i, character in enumerate(text + ","):
        if character == "[":
            depth += 1
        elif character == "]":
            depth -= 1
        elif character == "," and (depth <= 0 or i == len(text)):
            yield text[start:i]
            start = i + 1


def _expand_range(key: str, text: str) -> list[str]:
    """The values of START:STEP:STOP. Any other text is a single value."""
    if not re.fullmatch(r"[-+\d.eE\s]*(:[-+\d.eE\s]*)+", text):
        return [text]
    try:
        start, step, stop = map(Decimal, text.split(":"))  # Decimal, so that 0:0.1:0.3 reaches 0.3.
        count = math.floor((stop - start) / step) + 1
    except (ArithmeticError, ValueError):
        count = 0
    if not 1 < count <= MAX_POINTS:
        raise InputError(f"{key}={text}: expected START:STEP:STOP that gives 2 to {MAX_POINTS:,} values")
    return [str(start + i * step) for i in range(count)]
