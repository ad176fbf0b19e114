"""A case's command lines, which were often written for Windows, as this system's shell takes them."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from ubdask.solvers.pest.records import named_file
from ubdask.tables.text_files import read_text
from ubdask.wording import command_line

_ON_A_DRIVE = re.compile(r'"?[a-z]:[\\/]', re.IGNORECASE)
_BATCH_FILE = re.compile(r'(?:call\s+)?(?:"([^"]+\.(?:bat|cmd))"|(\S+\.(?:bat|cmd)))(?:\s|$)', re.IGNORECASE)
_DOES_NOTHING = re.compile(r"(rem|cls|pause|title|exit|echo[. ]?(on|off)?$)\b|::|$", re.IGNORECASE)
_OF_CMD = re.compile(r"[%^]|^(:|(if|for|goto|set|setlocal|start|call|xcopy|robocopy|ren)\b)|\s/\w\b", re.IGNORECASE)
_NAMESAKES = {"del": "rm -f", "erase": "rm -f", "copy": "cp", "move": "mv", "type": "cat"}
_LONGEST_ADVICE = 400


def in_a_shell(commands: Sequence[str]) -> list[str] | str:
    """One after another, as in PEST++. A program in the case's folder is found by its bare name, as on Windows."""
    if sys.platform == "win32":
        return " && ".join(commands)  # in a list, its quotes would get backslashes, which cmd does not know
    return ["sh", "-c", 'PATH="$PWD:$PATH"\n' + " &&\n".join(f"{{ {_with_slashes(line)}\n}}" for line in commands)]


def _with_slashes(command: str) -> str:
    """Outside quotes, a backslash between two parts of a name is a Windows path's."""
    return re.sub(r"""("[^"]*"|'[^']*')|(?<=[\w.])\\(?=[\w.])""", lambda found: found[1] or "/", command)


def needs_windows(commands: Sequence[str]) -> bool:
    return sys.platform != "win32" and any(_ON_A_DRIVE.match(each) or _BATCH_FILE.match(each) for each in commands)


def refusal(commands: Sequence[str], case: Path) -> str:
    """With the command to give instead, if the batch files are plain enough to tell."""
    steps = [step for command in commands for step in _steps(command, case.parent)]
    is_plain = steps and not any(_OF_CMD.search(step) or needs_windows([step]) for step in steps)
    command = " && ".join(map(_translated, steps))
    start = f"{case}: {next(each for each in commands if needs_windows([each])):.80} runs only on Windows."
    if is_plain and len(command) <= _LONGEST_ADVICE:
        return f"{start} If its programs are installed here, give {command_line('--set', f'command={command}')}"
    return f"{start} Write its steps in a script beside it, and give {command_line('--set', 'command=sh model.sh')}"


def _steps(command: str, folder: Path) -> list[str]:
    batch = _BATCH_FILE.match(command)
    if not batch:
        return [re.sub(r'(?i)^(?:"[a-z]:[^"]*[\\/]([^"]*)"|[a-z]:\S*[\\/])', lambda found: found[1] or "", command)]
    path = named_file(folder, batch[1] or batch[2])
    if os.path.isfile(script := path.with_suffix(".sh")):
        return [f"sh {shlex.quote(os.path.relpath(script, folder))} {command[batch.end() :]}".strip()]
    if not os.path.isfile(path):
        return [command]
    lines = (line.strip().lstrip("@") for line in read_text(path).split("\n"))
    return [line for line in lines if not _DOES_NOTHING.match(line)]


def _translated(step: str) -> str:
    program, space, rest = _with_slashes(step).partition(" ")
    program = _NAMESAKES.get(program.lower(), re.sub(r"(?i)\.exe$", "", program))
    return program + space + re.sub(r"(?i)>\s*nul\b", "> /dev/null", rest)
