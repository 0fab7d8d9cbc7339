"""The kernels through CuPy's own compile path, up to the loading that needs a driver.

Run as a script, it shows that an environment has all that CuPy needs for that.
"""

import io
import re
import sys
from unittest import mock

from gpu_sparse._core.backends import sources

ARCHITECTURES = "75", "80", "90", "100", "120"
USAGE = re.compile(
    r"entry function '(\w+)'.*?(\d+) bytes spill stores, (\d+) bytes spill loads.*?(\d+) registers",
    re.S,
)


class _Compiled(Exception):
    pass


def compiled(source, architecture):
    """The cubin, NVRTC's log and the options that CuPy gave it, as for a `RawModule`."""
    from cupy._core import core
    from cupy.cuda import compiler

    nvrtc, log = compiler._NVRTCProgram.compile, io.StringIO()

    def stop(program, options, log_stream=None):
        result = nvrtc(program, options, log_stream)
        if program.src == source:  # and not CuPy's empty probe
            raise _Compiled(result[0], options)
        return result

    choose = compiler._get_arch_for_options_for_nvrtc.__wrapped__  # its cache asks for the device
    with (
        mock.patch.object(compiler._NVRTCProgram, "compile", stop),
        mock.patch.object(compiler, "_get_arch_for_options_for_nvrtc", choose),
        mock.patch.object(compiler._kernel_cache_backend, "load", lambda name: None),
    ):
        options = (*sources.OPTIONS, "--ptxas-options=-v")
        try:
            core.compile_with_cache(source, options, architecture, False, log_stream=log)
        except _Compiled as done:
            return done.args[0], log.getvalue(), done.args[1]
    raise AssertionError("CuPy did not compile")


def main():
    """Compile every file, and fail if the headers or NVRTC came from outside this environment."""
    from cuda.pathfinder import load_nvidia_dynamic_lib

    for name, dtypes in sources.FILES.items():
        cubin, _, options = compiled(sources.source(name, dtypes[0]), "80")
        print(f"{name}.cu: {len(cubin):,} bytes")
    paths = [option[2:] for option in options if option.startswith("-I")]
    for path in [*paths, load_nvidia_dynamic_lib("nvrtc").abs_path]:
        if not path.startswith(sys.prefix):
            sys.exit(f"{path} is not part of this environment")
    for library in ("cublas", "cusparse"):  # for the sparse products and the operator
        print(library, load_nvidia_dynamic_lib(library).found_via)


if __name__ == "__main__":
    main()
