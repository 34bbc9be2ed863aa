"""Whole-process CPU time and peak memory of `gyroless run`, beside another program's.

python benchmarks/cpu.py RECORDING OTHER.py [ROUNDS]

OTHER.py is called with the recording and an output file. The two take turns.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile


def cost(command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(recording, other, rounds="5"):
    gyroless, ratios = shutil.which("gyroless") or sys.exit("gyroless is not on the PATH"), []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(int(rounds)):
            theirs, _ = cost([sys.executable, other, recording, f"{folder}/other.tum"])
            ours, memory = cost([gyroless, "run", recording, "-o", f"{folder}/ours.tum"])
            ratios.append(ours / theirs)
            print(f"other {theirs:.2f} s, gyroless {ours:.2f} s and {memory:.0f} MB")
    print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])
