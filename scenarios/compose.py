"""The first service of docker-compose.yml: turns its environment variables into one scenario for all the others."""

import os
import shlex
import time
from pathlib import Path

import click

from common.commands import run_command
from common.runlog import results_in, write_text
from common.scenario import read_values, resolve, to_toml
from scenarios.live import check_live

LINK_VARIABLES = {"LOSS": "link.loss", "DELAY": "link.delay", "JITTER": "link.jitter"}
OPEN_TO_ALL = 0o777  # The services' user must write here, and the host's user must be able to delete.


@click.command()
def prepare() -> None:
    folder, environment = Path(), os.environ
    overrides = [f"{key}={environment[name]}" for name, key in LINK_VARIABLES.items() if environment.get(name)]
    overrides += shlex.split(environment.get("SET", ""))
    scenario = resolve(read_values(environment.get("SCENARIO") or "paper", overrides))
    check_live(scenario, speed=1.0)
    folder.chmod(OPEN_TO_ALL)
    if earlier := results_in(folder):
        aside = folder / time.strftime("before-%Y%m%d-%H%M%S")
        aside.mkdir()
        aside.chmod(OPEN_TO_ALL)
        for path in earlier:
            path.rename(aside / path.name)
        click.echo(f"Moved the earlier results to {aside}")
    (file := folder / ".compose.toml").unlink(missing_ok=True)
    write_text(file, to_toml(scenario))


if __name__ == "__main__":
    run_command(prepare, "prepare")
