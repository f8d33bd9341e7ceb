"""The one compiled module. Without a C compiler it is left out, and numpy does its work."""

import sysconfig

from setuptools import Extension, setup

kernels = Extension(
    "misslogit.numerics.kernels._compiled",
    ["misslogit/numerics/kernels/_compiled.c"],
    depends=[f"misslogit/numerics/kernels/_{name}.h" for name in ("imputers", "rows", "joint")],
    optional=True,
    py_limited_api=True,
)
if sysconfig.get_config_var("Py_GIL_DISABLED"):  # such a Python has no limited API
    setup()
else:
    setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
