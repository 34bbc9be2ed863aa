# Sourced after workspace.sh by the scripts that test another build of the kernels.

# compile_kernels COMPILER [FLAG...]: with the flags in setup.py, which these flags then override.
compile_kernels() (
  cd "$ROOT"
  python3 - "$@" <<'PYTHON'
import os, runpy, sys
from types import SimpleNamespace

# Only the extension's description is read, so setuptools need not be installed.
sys.modules["setuptools"] = SimpleNamespace(
    Extension=lambda _, sources, **options: SimpleNamespace(sources=sources, **options),
    find_packages=dict,
    setup=dict,
)
kernels = runpy.run_path("setup.py")["kernels"]
compiler, *overrides = sys.argv[1:]
macros = [f"-D{name}={value}" for name, value in kernels.define_macros]
flags = ["-shared", "-fPIC", *macros, *kernels.extra_compile_args, *overrides]
os.execvp(compiler, [compiler, *flags, *kernels.sources])
PYTHON
)

# What a build depends on, as a key for `step`.
kernel_sources() { cat "$ROOT"/{setup.py,scripts/kernels.sh,gyroless_ros/kernels/src/*}; }

# enter_package_with LIBRARY: goes to the library's folder, and copies the package there with that
# library as its kernels. `python -m pytest` then imports it, and not the installed package.
enter_package_with() {
  cd "$(dirname "$1")"
  rm -rf gyroless_ros
  python3 -c 'import shutil, sys
shutil.copytree(sys.argv[1], "gyroless_ros", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
' "$ROOT/gyroless_ros"
  ln -s "$1" gyroless_ros/kernels/_compiled.so
}
