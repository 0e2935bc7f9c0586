"""Build the one message of `tf2_msgs` into the running virtual environment.

PyPI has wheels of ROS 2's message generators but none of `tf2_msgs`, and `/tf` needs it.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

CMAKE_LISTS = """\
cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)
foreach(name ament_cmake geometry_msgs rosidl_default_generators)
  find_package(${name} REQUIRED)
endforeach()
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()
"""
MANIFEST = """\
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>TFMessage alone, for a virtual environment</description>
  <maintainer email="maintainers@idekf-ros.example">idekf_ros maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""


def mend_include_paths(prefix: Path) -> None:
    """Point the wheels' CMake files at this Python and NumPy instead of their builder's."""
    for path in prefix.glob("share/*/cmake/*generator_pyExport.cmake"):
        text = re.sub(r'/opt/python/[^;"]*/numpy/_?core/include', np.get_include(), path.read_text())
        path.write_text(re.sub(r'/opt/python/[^;"]*/include/python[\d.]+', sysconfig.get_path("include"), text))


def main() -> None:
    prefix = Path(sys.prefix)
    mend_include_paths(prefix)
    environment = {
        **os.environ,
        "AMENT_PREFIX_PATH": str(prefix),
        "CMAKE_PREFIX_PATH": str(prefix),
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}",
    }
    options = [f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPython3_EXECUTABLE={sys.executable}", "-DBUILD_TESTING=OFF"]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder)
        (source / "msg").mkdir()
        (source / "msg/TFMessage.msg").write_text("geometry_msgs/TransformStamped[] transforms\n")
        (source / "CMakeLists.txt").write_text(CMAKE_LISTS)
        (source / "package.xml").write_text(MANIFEST)
        for arguments in (["-B", "build", *options], ["--build", "build", "-j", "4"], ["--install", "build"]):
            subprocess.run(["cmake", *arguments], cwd=source, env=environment, check=True)


if __name__ == "__main__":
    main()
