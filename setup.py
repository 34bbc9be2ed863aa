from setuptools import find_packages, setup

PACKAGE = "gyroless_ros"

setup(
    name=PACKAGE,
    version="0.1.0",
    description="Attitude from one camera and an accelerometer, with no gyroscope",
    license="MIT",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={PACKAGE: ["py.typed"]},
    install_requires=[
        "matplotlib>=3.5",
        "numpy>=1.21",
        "opencv-python-headless>=4.5",
        "pyyaml>=5.4",
        "rosbags>=0.10",
        "scipy>=1.8",
        "tqdm>=4.57",
    ],
    entry_points={"console_scripts": ["gyroless = gyroless_ros.cli:main"]},
)
