"""Stands in for a container engine: a bridge, a hosts file, and namespaces for each container.

It must run in network and mount namespaces of its own, as `run` starts it.
"""

import os
import shlex
import shutil
import socket
import subprocess
from pathlib import Path

from recipes import Container

BRIDGE: str = "192.0.2.1"
PATIENCE_SECONDS: int = 120


def shell(script: str) -> None:
    subprocess.run(["sh", "-ec", script], check=True, timeout=PATIENCE_SECONDS)


class Engine:
    def __init__(self, program: Path, folder: Path) -> None:
        self.folder: Path = folder
        self.path: str = f"{folder}/bin:{os.environ['PATH']}:/usr/sbin:/sbin"
        self.running: dict[str, tuple[Container, int, subprocess.Popen[bytes]]] = {}
        self.starts: int = 1
        os.environ["PATH"] = self.path
        (folder / "bin").mkdir()
        (folder / "bin" / "ringkv").symlink_to(program)
        (folder / "quick").write_text("hosts: files\n")
        (folder / "slow").write_text("hosts: dns files\n")
        (folder / "resolv.conf").write_text(f"nameserver {BRIDGE}\noptions timeout:5 attempts:1\n")
        self.write_hosts()
        shell(f"""
            cd {shlex.quote(str(folder))}
            mount --bind hosts /etc/hosts; mount --bind resolv.conf /etc/resolv.conf
            mount -t tmpfs none /run
            ip link set lo up; ip link add bridge0 type bridge
            ip address add {BRIDGE}/24 dev bridge0; ip link set bridge0 up
            ringkv certs tls >/dev/null
            mkdir -m 700 secrets; cp tls/ca.pem tls/cert.pem tls/key.pem secrets
            for name in cookie password; do head -c 24 /dev/urandom | base64 >secrets/$name; done
        """)
        # It never answers, so a lookup that asks it first takes the resolver's 5 seconds.
        self.name_server: socket.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.name_server.bind((BRIDGE, 53))

    def write_hosts(self) -> None:
        """In place and at one length, so that a reader never finds it empty."""
        lines = [f"192.0.2.{host} {name}\n" for it, host, _ in self.running.values() for name in it.names]
        with open(os.open(self.folder / "hosts", os.O_CREAT | os.O_WRONLY), "w") as hosts:
            hosts.write("".join(["127.0.0.1 localhost\n", *lines]).ljust(2000, "\n"))

    def start(self, container: Container, resolver: str = "quick") -> None:
        """Each start is at a new address."""
        self.starts += 1
        host, name = self.starts, container.hostname
        shell(f"""
            ip netns add n{host}; ip link add v{host} type veth peer name eth0 netns n{host}
            ip link set v{host} master bridge0 up; ip -n n{host} link set lo up
            ip -n n{host} address add 192.0.2.{host}/24 dev eth0; ip -n n{host} link set eth0 up
        """)
        with open(self.folder / f"{name}.log", "ab") as log:
            command = self.within(container, host, container.command, resolver)
            process = subprocess.Popen(
                command, cwd=self.folder, env=self.environment(container), stdout=log, stderr=log
            )
        self.running[name] = (container, host, process)
        self.write_hosts()

    def environment(self, container: Container) -> dict[str, str]:
        return {"PATH": self.path, "RESOLV_MULTI": "on", **container.environment}

    def within(self, container: Container, host: int, command: list[str], resolver: str) -> list[str]:
        name, data, secrets = container.hostname, container.data_at, container.secrets_at
        script = f"""
            hostname {name}; mount --bind {resolver} /etc/nsswitch.conf
            mount -t tmpfs none /mnt; mkdir -p {name} {data} {secrets}
            mount --bind {name} {data}; mount --bind secrets {secrets}
            exec {shlex.join(command)}
        """
        return ["nsenter", f"--net=/run/netns/n{host}", "unshare", "--mount", "--uts", "sh", "-ec", script]

    def execute(self, name: str, line: str) -> str:
        """Runs a command in a container, and gives its output."""
        container, host, _ = self.running[name]
        command = self.within(container, host, shlex.split(line), "quick")
        return subprocess.check_output(
            command, cwd=self.folder, env=self.environment(container), text=True, timeout=PATIENCE_SECONDS
        ).strip()

    def address(self, name: str) -> str:
        return f"192.0.2.{self.running[name][1]}"

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def kill(self, name: str) -> None:
        _, host, process = self.running.pop(name)
        process.kill()
        process.wait(PATIENCE_SECONDS)
        shell(f"ip link delete v{host}; ip netns delete n{host}")
        self.write_hosts()

    def wipe(self, name: str) -> None:
        shutil.rmtree(self.folder / name)
