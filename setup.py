"""Setuptools entry point. The metadata lives in pyproject.toml.

The kernels' Cython wrapper is the same for every plant, so it is translated to C here, once, which
takes a third off each user's first build. A build finds the file by the wrapper's digest, and runs
Cython itself when there is none or it does not compile.
"""

import hashlib
import subprocess
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

WRAPPER = Path("codegen/csrc/interface/kernels.pyx")


class BuildWithTranslatedWrapper(build_py):
    def run(self) -> None:
        super().run()
        package = (
            Path("codegen") if self.editable_mode else Path(self.build_lib, "optihold/codegen")
        )
        digest = hashlib.sha256(WRAPPER.read_text(encoding="utf-8").encode()).hexdigest()[:32]
        target = (package / "translated" / f"{digest}.c").absolute()
        target.parent.mkdir(exist_ok=True)
        cython = [sys.executable, "-m", "cython", "--module-name", "optihold_compiled.kernels"]
        draft = target.with_suffix(".draft")
        subprocess.run([*cython, WRAPPER.name, "-o", draft], cwd=WRAPPER.parent, check=True)
        draft.replace(target)


setup(cmdclass={"build_py": BuildWithTranslatedWrapper})
