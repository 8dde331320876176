"""The examples of the manual run, and print what it shows. Its links hold, and its reference is
up to date."""

import doctest
import re
import shlex
import shutil
from functools import partial

import pytest

import sparsezv as zv
from docs import reference
from sparsezv.cli.commands import group, status_of
from tests.references import ROOT, long, near

PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "io/README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = reference.PAGE
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.M | re.S)
NUMBER = r"\d+\.?\d*(?:e[-+]?\d+)?"


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page):
    """Run a page in the current folder. Yield each example's source, shown output and action."""
    names = {}
    for language, block in BLOCK.findall(page.read_text()):
        if page == REFERENCE:  # help() shows each of its examples alone
            names = {"zv": zv}
        if language == "toml":
            with open(block.split()[1], "w") as file:
                file.write(block)
        elif language == "pycon":
            for example in doctest.DocTestParser().get_examples(block):
                code = compile(example.source, "<manual>", "single")
                yield example.source, example.want, partial(exec, code, names)
        elif language == "console":
            for line, shown in re.findall(r"^\$ sparsezv (.*)\n((?:[^$].*\n|\n)*)", block, re.M):
                yield line, shown, lambda line=line: status_of(shlex.split(line))


def words_and_numbers(text):
    text = re.sub(r"sparsezv: compiling.*|─", "", text)
    return re.sub(NUMBER, "#", text).split(), list(map(float, re.findall(NUMBER, text)))


@pytest.mark.parametrize(
    "page",
    [long(x) if x.name in ("tutorial.md", "simulation.md") else x for x in PAGES],
    ids=name_of,
)
def test_examples(page, tmp_path, monkeypatch, capfd):
    for folder in "data", "io":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    for source, shown, action in examples(page):
        assert not action(), source
        (words, numbers), expected = map(words_and_numbers, ("".join(capfd.readouterr()), shown))
        assert words == expected[0], source
        assert numbers == near(expected[1], 1e-7), source


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page)).read_text(), re.M)
        anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
        assert anchor in ["", *anchors], (target, anchor)


def test_the_reference_is_that_of_the_docstrings():
    written = REFERENCE.read_text().splitlines()
    assert written == reference.Page().text().splitlines(), "stale: run make docs"


def test_the_reference_has_every_public_name():
    headings = re.findall(r"^### (.*)", REFERENCE.read_text(), re.M)
    assert not set(reference.expanded(" ".join(zv.__all__))) - set(headings)


def test_every_option_is_in_the_manual():
    text = (ROOT / "docs/command-line.md").read_text()
    for command in group.commands.values():
        for option in command.params:
            assert option.param_type_name == "argument" or any(x in text for x in option.opts)
