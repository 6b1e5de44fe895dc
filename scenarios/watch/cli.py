"""The command line of the live page."""

from pathlib import Path

import click

from common import commands
from etvbf.errors import InputError
from sensor_node.cli import KEY_FILE


@click.command()
@commands.single_option("--connect", metavar="ADDRESS", help="The estimator's --publish address.  [required]")
@commands.single_option(
    "--bind",
    default="127.0.0.1:8050",
    show_default=True,
    metavar="HOST:PORT",
    help="Where the page is served. Port 0 takes any free one.",
)
@commands.single_option(
    "--tiles",
    metavar="URL",
    help="A background map for latitude and longitude: osm, or a URL with {z}, {x} and {y}. Its server sees the area.",
)
@click.option("--open", "opens_browser", is_flag=True, help="Open the page in a browser, if there is a screen.")
@commands.single_option("--key", type=KEY_FILE, metavar="FILE", help="A secret key that the estimator allows.")
@commands.single_option("--estimator-key", type=KEY_FILE, metavar="FILE", help="The estimator's public key.")
@click.option("--results", type=Path, hidden=True)  # `etvbf run` names the folder in which it will write its report.
def watch(
    connect: str | None,
    bind: str,
    tiles: str | None,
    opens_browser: bool,
    key: Path | None,
    estimator_key: Path | None,
    results: Path | None,
) -> None:
    """Show an estimator's vehicles on a live page in the browser.

    Start the estimator with --publish ADDRESS, and give that address here. Ctrl-C ends it.
    """
    from common.wire.curve import client_keys
    from common.wire.sockets import zeromq_address

    if connect is None:
        raise InputError("--connect is needed: give the address that the estimator has after --publish")
    address = zeromq_address(connect)
    keys = client_keys(key, estimator_key)

    from scenarios.watch.page import parse_tiles
    from scenarios.watch.server import serve

    serve(address, keys, bind, parse_tiles(tiles) if tiles else None, opens_browser, results)
