"""Every command and code block in the README and the manual runs, and gives what the page says it does."""

import ast
import re
import shlex
from pathlib import Path

import click
import pytest

import ubdask
from tests.manual.pages import PAGES, ROOT, figures, lacking, read_blocks, reference_data, refresh, run_page, script_of
from ubdask.cli.main import main

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def verdicts(text):
    """Digits differ from one machine to the next, and these must not."""
    return re.findall(
        r"(?i)not reliable|is reliable|not converged|no sign that|not ready|ready to run|unfinished", text
    )


def assert_true_to_life(page):
    _, outputs = run_page(page)
    for output in outputs:
        assert output.printed, f"line {output.block.line} shows output, and there is none"
        assert verdicts(output.shown) == verdicts(output.printed), f"line {output.block.line}:\n{output.printed}"
    for image in figures(page):
        assert Path(image.name).exists() and image.exists(), f"the page does not draw {image.name}"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.long if reference_data(page) else pytest.mark.system) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_the_page_runs(page):
    if missing := lacking(page):
        pytest.skip(f"needs {', '.join(missing)}")
    assert_true_to_life(page)


def parse_commands(script):
    for line in re.findall(r"(?m)^ubdask [^&|>\n]*", script.replace("\\\n", " ")):
        _, name, *words = shlex.split(line, comments=True)
        if not name.startswith("-") and "--help" not in words:
            command = main.get_command(click.Context(main), name)
            assert command, f"there is no command {name}"
            command.make_parser(click.Context(command)).parse_args(words)
    for module in re.findall(r"python -m (benchmarks[\w.]*)", script):
        assert (ROOT / f"{module.replace('.', '/')}.py").exists()


@every_page
def test_even_what_is_not_run_is_well_formed(page):
    for block in read_blocks(page):
        assert block.language, f"line {block.line} needs a language, or `text`"
        assert block.marks.get("not run", "a reason"), f"line {block.line} must say why it is not run"
        parse_commands(script_of(block))
        if block.language == "python":
            ast.parse(block.text)


def test_a_command_with_an_unknown_option_is_caught():
    with pytest.raises(click.NoSuchOption):
        parse_commands("ubdask submit toy --no-such-option 1 &")


@pytest.mark.parametrize(
    "text",
    [
        "```python\nassert False\n```",
        "```sh\nfalse\ntrue\n```",
        "```text\n$ false\n```",
        "Run:\n\n    python -c 'exit(1)'\n",
        "```python\nx = 1\n```\n<!-- check: x == 2 -->",
        "```sh\necho Not reliable\n```\n<!-- output -->\n```text\nIt is reliable\n```",
        '```python\nname = "a.png"\n```\n![A figure](a.png)',
    ],
)
def test_an_untrue_page_is_caught(tmp_path, text):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(AssertionError):
        assert_true_to_life(tmp_path / "page.md")


def test_a_page_is_given_todays_output(tmp_path):
    text = "<!-- file: a -->\n```text\nx\ny\n```\n<!-- output: 2 -->\n```text\n$ cat a\n{}\n```\n"
    (tmp_path / "page.md").write_text(text.format("stale"))
    refresh(tmp_path / "page.md")
    assert (tmp_path / "page.md").read_text() == text.format("y")


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(ubdask.__all__)


def test_the_contents_list_every_page():
    listed = re.findall(r"(?m)^- \[.*?\]\((.*?)\)", (ROOT / "docs" / "index.md").read_text(encoding="utf-8"))
    assert sorted(ROOT / "docs" / name for name in [*listed, "index.md"]) == PAGES[1:]
