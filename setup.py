import os
import sys
import zlib
from pathlib import Path
from xml.etree import ElementTree

from setuptools import Extension, find_packages, setup

PACKAGE = "gyroless_ros"
VERSION = ElementTree.parse("package.xml").findtext("version")

REQUIRES = [
    "matplotlib>=3.5",
    "numpy>=1.21",
    "opencv-python-headless>=4.5",
    "pyyaml>=5.4",
    "rosbags>=0.11",
    "scipy>=1.8",
    "tqdm>=4.57",
]
EXTRAS = {
    "phone": ["aiohttp>=3.8", "cryptography>=3.4", "psutil>=5.9", "qrcode>=7.3"],
    "sdp": ["cvxpy>=1.4"],
    "test": ["hypothesis", "pytest"],  # by which `colcon test` chooses pytest
}

NODES = {
    "nodes": "feature_tracker motion_detector relative_pose local_mapper ekf composed estimator",
    "nodes.extras": "accelerometer_calibrator calibrator global_mapper marg phone player "
    "quadrotor recorder start_rviz vanishing_compass web_view",
}
"""By package, the modules whose `main` is an executable."""

executables = [f"gyroless = {PACKAGE}.cli:main"]
if "AMENT_PREFIX_PATH" in os.environ:  # without ROS they would only crowd the PATH
    for folder, names in NODES.items():
        executables += [f"{name} = {PACKAGE}.{folder}.{name}:main" for name in names.split()]

# pip puts the command on the PATH. colcon puts it in lib/ with the nodes, so bin/ gets a stand-in.
is_wheel = not {"bdist_wheel", "editable_wheel"}.isdisjoint(sys.argv)
commands = [] if is_wheel else [("bin", ["resource/gyroless"])]

# Without a compiler the install still succeeds, and the kernels' NumPy references run.
sources = sorted(Path(PACKAGE, "kernels", "src").glob("*.?pp"))
source_names = ",".join(path.name for path in sources)
checksum = zlib.crc32(b"".join(path.read_bytes() for path in sources))
kernels = Extension(
    f"{PACKAGE}.kernels._compiled",
    [str(path) for path in sources if path.suffix == ".cpp"],
    depends=list(map(str, sources)),
    define_macros=[("SOURCE_NAMES", f'"{source_names}"'), ("SOURCE_CHECKSUM", f"{checksum}UL")],
    extra_compile_args=[
        *("-std=c++17", "-O3", "-g0", "-fvisibility=hidden"),
        # These two let loops be vectorised, and change no result.
        *("-fno-math-errno", "-fno-trapping-math"),
    ],
    optional=True,
)

setup(
    name=PACKAGE,
    version=VERSION,
    description="Attitude and odometry from one camera and an accelerometer, with no gyroscope",
    license="MIT",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={"": ["py.typed", "static/*", "src/*"]},
    ext_modules=[kernels],
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *commands,
        *(
            (f"share/{PACKAGE}/{folder}", sorted(map(str, Path(folder).glob("*.*"))))
            for folder in ("launch", "config")
        ),
    ],
    install_requires=REQUIRES,
    extras_require=EXTRAS,
    entry_points={"console_scripts": executables},
)
