"""Every public function and class has a docstring that names its arguments, and an example that runs."""

import doctest
import inspect
import pydoc
import re
from pathlib import Path

import pytest

import etvbf
from estimator_node import toolkit

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (etvbf, toolkit)
    for name in module.__all__
    if callable(getattr(module, name)) and not name.endswith("Error")
}


def help_text(thing):
    return pydoc.render_doc(thing, renderer=pydoc.plaintext)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_every_argument_and_has_an_example(name):
    text = help_text(PUBLIC[name])
    assert "Example:" in text
    for parameter in inspect.signature(PUBLIC[name]).parameters:
        assert re.search(rf"^[ |]+\**{parameter}: ", text, re.MULTILINE), parameter


def test_the_errors_are_public_and_still_the_built_in_kinds():
    with pytest.raises(etvbf.InputError, match="H") as caught:
        etvbf.Model(F=[[1]], H=[[1, 2]])
    assert isinstance(caught.value, ValueError) and issubclass(etvbf.RunError, RuntimeError)


def test_every_name_of_the_package_that_the_code_or_the_manual_mentions_exists():
    root = Path(etvbf.__file__).parents[1]
    files = [root / "README.md", *root.glob("docs/*.md"), *root.glob("etvbf/**/*.py")]
    texts = (file.read_text(encoding="utf-8") for file in files)
    assert {name for text in texts for name in re.findall(r"(?<![\w.])etvbf\.([A-Z]\w+)", text)} <= set(etvbf.__all__)


def test_help_on_the_package_shows_its_overview_and_every_public_name():
    text = help_text(etvbf)
    for thing in (etvbf, *(getattr(etvbf, name) for name in etvbf.__all__)):
        assert inspect.getdoc(thing).splitlines()[0] in text


# The example of `read_track` needs a file of the user's.
@pytest.mark.parametrize("name", sorted({"etvbf", *PUBLIC} - {"etvbf.read_track"}))
def test_the_examples_run(name):
    thing = PUBLIC.get(name, etvbf)
    runner = doctest.DocTestRunner(verbose=False)
    # An example runs as a user's script would, with only the public names imported.
    script = {"__name__": "__main__"} | {public.__name__: public for public in PUBLIC.values()}
    for test in doctest.DocTestFinder().find(thing, name, globs=script):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0
