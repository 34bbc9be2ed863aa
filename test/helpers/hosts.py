"""Two hosts of the test's own: network namespaces joined by one lossy link, and nothing else."""

import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from helpers.waiting import wait_until

_ADDRESSES = ("10.77.0.1", "10.77.0.2")


class Link(NamedTuple):
    hosts: list[list[str]]
    """For each host, the prefix that runs a command on it."""
    pids: list[int]

    def bytes_sent(self, host):
        lines = Path(f"/proc/{self.pids[host]}/net/dev").read_text().splitlines()
        return next(int(line.split()[9]) for line in lines if "cable:" in line)

    def packets_lost(self):
        listings = (_run(host, "nft list ruleset") for host in self.hosts)
        return sum(int(listing.split("packets ")[1].split()[0]) for listing in listings)


def _run(host, script):
    return subprocess.check_output([*host, "sh", "-ec", script], text=True)


@contextmanager
def two_hosts(loss_percent):
    with ExitStack() as stack:
        pids = []
        for _ in _ADDRESSES:
            # Each has its own shared memory, or Fast DDS would go round the link.
            script = "ip link set lo up; mount -t tmpfs tmpfs /dev/shm; echo; exec cat"
            holder = subprocess.Popen(
                ["unshare", "--net", "--mount", "sh", "-ec", script],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            assert stack.enter_context(holder).stdout.readline(), "cannot make a network namespace"
            pids.append(holder.pid)
        hosts = [
            ["nsenter", f"--target={pid}", "--net", "--mount", "env", f"ROS_STATIC_PEERS={peer}"]
            for pid, peer in zip(pids, _ADDRESSES[::-1], strict=True)
        ]
        _run(hosts[0], f"ip link add name cable type veth peer name cable netns {pids[1]}")
        hook = "{ type filter hook ingress device cable priority 0; }"
        drop = f"numgen random mod 100 < {loss_percent} counter drop"
        for host, address in zip(hosts, _ADDRESSES, strict=True):
            _run(
                host,
                f"""ip address add {address}/24 dev cable
                ip link set dev cable up
                nft add table netdev lossy
                nft 'add chain netdev lossy wire {hook}'
                nft 'add rule netdev lossy wire {drop}'""",
            )
        # The kernel may take a second to mark a link as running, and Fast DDS looks only once.
        wait_until(lambda: all("state UP" in _run(host, "ip link show cable") for host in hosts))
        yield Link(hosts, pids)
