"""Reads the manual's pages, and does what they tell a reader to do. `docs/contributing.md` has the conventions.

`python -m tests.manual.pages [PAGE...]` runs pages, and puts today's figures and output into them.
"""

import contextlib
import importlib.util
import io
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
import tomllib
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from tests.support.exact import REFERENCE

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_PARTS = re.compile(
    r"^(?P<indent> *)```(?P<language>\w*)\n(?P<fenced>.*?)^(?P=indent)```$"
    r"|^ *<!-- (?P<mark>not run|file|output|check|needs):? ?(?P<argument>.*?) ?-->$"
    r"|(?<=\n\n)(?P<indented>(?:    (?:ubdask|python) [^\n]*\n)+)",
    re.DOTALL | re.MULTILINE,
)


@dataclass
class Block:
    """`marks` are from the comments just before it, and `span` is where its text lies in the page."""

    language: str
    text: str
    marks: dict[str, str]
    line: int
    span: tuple[int, int]


def read_blocks(page):
    """A comment that checks or needs something is a block by itself."""
    source, blocks, marks = page.read_text(encoding="utf-8"), [], {}
    for part in _PARTS.finditer(source):
        line = source.count("\n", 0, part.start()) + 1
        if part["mark"] in ("check", "needs"):
            blocks.append(Block(part["mark"], part["argument"], {}, line, part.span()))
        elif part["mark"]:
            marks[part["mark"]] = part["argument"]
        else:
            language, body = ("sh", "indented") if part["indented"] else (part["language"], "fenced")
            blocks.append(Block(language, textwrap.dedent(part[body]), marks, line, part.span(body)))
            marks = {}
    return blocks


def _needs(page):
    return [name for block in read_blocks(page) if block.language == "needs" for name in block.text.split()]


def reference_data(page):
    """Others' files that the page reads."""
    return [name for name in _needs(page) if name.endswith(".csv")]


def lacking(page):
    """The programs, modules and data that the page needs and this machine has not."""
    data = reference_data(page)
    absent = [
        name for name in _needs(page) if name not in data and not (shutil.which(name) or importlib.util.find_spec(name))
    ]
    return absent + [name for name in data if not (REFERENCE / name).exists()]


def run_shell(script):
    """What it prints. Whatever it leaves in the background ends with it."""
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": str(ROOT),
    }
    with tempfile.TemporaryFile("w+", encoding="utf-8") as out, tempfile.TemporaryFile("w+", encoding="utf-8") as err:
        shell = subprocess.Popen(
            ["bash", "-eo", "pipefail", "-c", script], stdout=out, stderr=err, env=environment, start_new_session=True
        )
        try:
            status = shell.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        out.seek(0), err.seek(0)
        assert status == 0, f"exit status {status} from\n{script}\n{out.read()}{err.read()}"
        return out.read()


def _run_python(block, page, names):
    code = compile("\n" * block.line + block.text, f"<{page.name}>", "exec")
    with contextlib.redirect_stdout(io.StringIO()) as out:
        exec(code, names)
    return out.getvalue()


def _split_session(block):
    """The commands of a block whose lines begin with a prompt, and the rest of it."""
    lines = block.text.splitlines(keepends=True)
    commands = [line for line in lines if line.startswith("$ ")]
    return "".join(commands), "".join(lines[len(commands) :])


def script_of(block):
    if block.language == "text":
        return re.sub(r"(?m)^\$ ", "", _split_session(block)[0])
    return block.text if block.language == "sh" else ""


def _excerpt(printed, lines):
    """`lines` is empty for all of them, or a range such as 1-8."""
    first, _, last = lines.partition("-")
    kept = printed.splitlines()[int(first) - 1 : int(last or first)] if lines else printed.splitlines()
    return "".join(f"{line.rstrip()}\n" for line in kept)


@dataclass
class Output:
    block: Block
    prompts: str
    shown: str
    printed: str


@contextlib.contextmanager
def _as_a_script():
    """A page can import its own files, and leaves none of them imported for the next."""
    folder = os.getcwd()
    try:
        with mock.patch.dict(os.environ, MPLBACKEND="agg"), mock.patch.object(sys, "path", [folder, *sys.path]):
            yield
    finally:
        for name, module in list(sys.modules.items()):
            if str(getattr(module, "__dict__", {}).get("__file__")).startswith(folder):
                del sys.modules[name]


def run_page(page):
    """Runs it from top to bottom in the current folder. Returns its Python names, and the outputs that it shows."""
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("__pycache__"))
    for name in reference_data(page):
        shutil.copyfile(REFERENCE / name, name)
    names, outputs, printed = {"__name__": "__main__"}, [], ""
    with _as_a_script():
        for block in read_blocks(page):
            if "file" in block.marks:
                Path(block.marks["file"]).parent.mkdir(parents=True, exist_ok=True)
                with open(block.marks["file"], "a", encoding="utf-8") as file:
                    file.write(block.text)
            if "not run" in block.marks or "python -m benchmarks" in block.text:
                continue
            if block.language == "python":
                printed = _run_python(block, page, names)
            elif block.language == "toml":
                tomllib.loads(block.text)
            elif block.language == "check":
                assert eval(f"({block.text})", names | {"printed": printed}), f"{page.name}:{block.line}: {block.text}"
            elif script := script_of(block):
                printed = run_shell(script)
            if "output" in block.marks:
                outputs.append(Output(block, *_split_session(block), _excerpt(printed, block.marks["output"])))
    return names, outputs


def figures(page):
    """The images in a page that its own code is said to draw."""
    source = page.read_text(encoding="utf-8")
    shown = [page.parent / link for link in re.findall(r"!\[[^\]]*\]\((.*?)\)", source)]
    return [image for image in shown if page.parent.name == "gallery" or f'"{image.name}"' in source]


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _, outputs = run_page(page)
        for image in figures(page):
            shutil.copyfile(image.name, image)
        source = page.read_text(encoding="utf-8")
        for output in reversed(outputs):
            start, end = output.block.span
            source = source[:start] + output.prompts + output.printed.replace(os.getcwd() + os.sep, "") + source[end:]
    page.write_text(source, encoding="utf-8")


if __name__ == "__main__":
    os.environ.setdefault("UBDASK_DEAR_SECONDS", "inf")  # as in the tests: a busy machine must not change a page
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if missing := lacking(page):
            print(f"{page.name}: left as it is, for want of {', '.join(missing)}")
        elif sys.argv[1:] or figures(page) or any("output" in block.marks for block in read_blocks(page)):
            refresh(page)
            print(f"{page.name}: refreshed")
