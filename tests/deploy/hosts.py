"""Hosts made of Linux namespaces, on a switch with no way out. They have no names outside, and end with the test."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

# Run as process 1 of a host. When its input closes, even because the test was killed, the kernel ends the rest.
_BOOT = """set -e
mount -t tmpfs -o mode=755 none /run; mount -t tmpfs none /srv; mkdir -m 1777 /run/tmp
touch /run/hosts; mount --bind /run/hosts /etc/hosts
echo "$0" >/proc/sys/kernel/hostname; ip link set lo up; echo up; cat; true"""
_UNSHARE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
_PATH = f"{Path(sys.executable).parent}:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def require(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool, path=_PATH)]:
        pytest.skip(f"needs {', '.join(missing)}")


class Host:
    """Its network, processes, name, /run and /srv are its own."""

    def __init__(self, name, address, folder):
        self.name, self.address, self.folder, self._started = name, address, folder, []
        self.environment = {"PATH": _PATH, "HOME": "/srv", "TMPDIR": "/run/tmp", "OPENBLAS_NUM_THREADS": "1"}
        self.environment |= {key: value for key, value in os.environ.items() if key.startswith("OPENBLAS_")}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._holder = subprocess.Popen([*_UNSHARE, "sh", "-c", _BOOT, name], env=self.environment, **pipes)
        assert self._holder.stdout.readline() == b"up\n"
        self.pid = psutil.Process(self._holder.pid).children()[0].pid

    def _enter(self, words):
        spaces = ["--net", "--mount", "--uts", "--pid"]
        return ["nsenter", f"--target={self.pid}", *spaces, "env", "--chdir=/srv", *map(str, words)]

    def run(self, *words, check=True, **more):
        done = subprocess.run(
            self._enter(words), env=self.environment, capture_output=True, text=True, timeout=200, **more
        )
        assert not (check and done.returncode), done.stderr
        return done

    def start(self, *words, **more):
        with open(self.folder / f"{self.name}-{len(self._started)}.log", "w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **more}
            self._started.append(subprocess.Popen(self._enter(words), env=self.environment, text=True, **streams))
        return self._started[-1]

    def write(self, path, text, mode=0o600):
        inside = Path(f"/proc/{self.pid}/root{path}")
        inside.parent.mkdir(parents=True, exist_ok=True)
        inside.touch(mode)
        inside.write_text(text)

    def mount(self, folder, path):
        self.run("mkdir", "-p", path)
        self.run("mount", "--bind", folder, path)

    def listening(self):
        rows = self.run("ss", "--no-header", "--listening", "--tcp", "--numeric").stdout.splitlines()
        return [tuple(row.split()[3].rsplit(":", 1)) for row in rows]

    def cut_off(self):
        """Packets vanish, so that nobody is told."""
        chain = "chain {0} {{ type filter hook {0} priority 0; {1} eth0 drop; }}"
        rules = f"table inet cut {{\n{chain.format('input', 'iifname')}\n{chain.format('output', 'oifname')}\n}}\n"
        self.run("nft", "--file", "-", input=rules)

    def close(self):
        self._holder.communicate()
        for process in self._started:
            with process:
                process.wait()


@contextlib.contextmanager
def network(folder, *names):
    require("unshare", "nsenter", "ip", "ss", "nft")
    if os.geteuid() or subprocess.run([*_UNSHARE, "true"], env={"PATH": _PATH}, capture_output=True).returncode:
        pytest.skip("needs root, and the right to make namespaces")
    with contextlib.ExitStack() as stack:
        switch, *hosts = (
            stack.enter_context(contextlib.closing(Host(name, f"10.77.0.{number}", folder)))
            for number, name in enumerate(("switch", *names))
        )
        switch.run("ip", "link", "add", "bridge0", "up", "type", "bridge")
        table = "127.0.0.1 localhost\n" + "".join(f"{host.address} {host.name}\n" for host in hosts)
        for number, host in enumerate(hosts):
            cable = f"ip link add port{number} up master bridge0 type veth peer name eth0 netns {host.pid}"
            subprocess.run(
                ["nsenter", f"--target={switch.pid}", "--net", *cable.split()], env={"PATH": _PATH}, check=True
            )
            host.run("ip", "address", "add", f"{host.address}/24", "dev", "eth0")
            host.run("ip", "link", "set", "eth0", "up")
            host.write("/run/hosts", table)
        yield hosts
