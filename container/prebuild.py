"""Fill the image's font cache, and compile its kernels for each class of CPU.

The kernels are run only as this machine's own code, to learn their argument types. For the other
classes they are compiled and never run, so any machine can build the image.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from platform import machine


def fit_small_models() -> None:
    from fusion_app import GroupICA, LinkedICA
    from fusion_app.simulate.group_ica import cohort
    from fusion_app.simulate.linked_ica import study_simulation

    groups = study_simulation(n_subjects=20, shapes=[(2, 500), (1, 300)], n_sources=3).groups
    LinkedICA(n_components=5, noise="subject").fit(groups).transform(groups)
    GroupICA(n_components=3, e_step="factorised").fit(cohort().runs)


def used_signatures() -> list[tuple[str, str, object]]:
    """Each kernel's module, name and argument types. A kernel that was not used stops the build."""
    from numba.core.dispatcher import Dispatcher

    from fusion_app.registry import MODELS

    for model in MODELS.values():
        model.load("models", model.estimator)
    fit_small_models()
    kernels = {
        (module_name, name): value
        for module_name, module in list(sys.modules.items())
        if module_name.startswith("fusion_app.")
        for name, value in vars(module).items()
        if isinstance(value, Dispatcher) and value.py_func.__module__ == module_name
    }
    if unused := [name for name, kernel in kernels.items() if not kernel.signatures]:
        sys.exit(f"fit_small_models does not reach {unused}. Add a fit that does.")
    return [(*name, types) for name, kernel in kernels.items() for types in kernel.signatures]


def compile_into(destination: str) -> None:
    """In a process of its own, since numba settles on one CPU when it starts."""
    from fusion_app.compute.kernels import kernel_folder

    for module, name, types in pickle.load(sys.stdin.buffer):
        getattr(import_module(module), name).compile(types)
    shutil.copytree(kernel_folder(), destination)


def main() -> None:
    os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp()
    from fusion_app.compute.caches import PREBUILT
    from fusion_app.compute.kernels import TARGETS

    signatures = pickle.dumps(used_signatures())
    for target in TARGETS[machine()]:
        subprocess.run(
            [sys.executable, "-I", __file__, PREBUILT / "kernels" / target.name],
            input=signatures,
            env=os.environ | {"NUMBA_CPU_NAME": target.name, "NUMBA_CPU_FEATURES": target.tuning},
            check=True,
        )
    subprocess.run(
        [sys.executable, "-I", "-c", "import matplotlib.font_manager"],
        env=os.environ | {"MPLCONFIGDIR": str(PREBUILT / "matplotlib")},
        check=True,
    )


if __name__ == "__main__":
    compile_into(sys.argv[1]) if sys.argv[1:] else main()
