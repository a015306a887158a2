"""Process-wide settings that make JAX fast on a CPU. Nothing applies them unless asked."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import logging
import os

import jax

# XLA compiles a loop into one kernel if its body touches fewer bytes than this. Otherwise it dispatches
# every operation by itself, and a scan's few hundred small ones cost more to dispatch than to compute.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=100000000"
# LLVM would unroll a loop over 16 slots before it could vectorise it, and then leave it scalar.
_KEEP_SLOT_LOOPS = "-unroll-full-max-count=15"
# By default XLA uses only half of each 512-bit register, where the processor has them.
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"
# XLA would hand sums over a few thousand numbers to a library that is slower at them, and that keeps their loop
# from being compiled whole.
_NO_LIBRARY_SUMS = "--xla_cpu_experimental_ynn_fusion_type="


def configure_cpu(devices: int | None = None) -> None:
    """Give JAX one CPU device a core, and have it compile the filters' inner loops whole.

    Call it before JAX starts, as it does at `jax.devices()`. Later it can change nothing, and logs a note that says
    so. It does not affect an accelerator, and flags that are in `XLA_FLAGS` already stay as they are.

    Args:
        devices: How many. By default, one for each core.
    """
    if not try_to_configure(devices) and jax.default_backend() == "cpu":
        logging.getLogger("jaxmember").warning(
            "JAX had started before configure_cpu, so it keeps its devices and compiles slower loops. The results are "
            "the same. For full speed, restart Python and call configure_cpu first."
        )


def try_to_configure(devices: int | None = None) -> bool:
    """`configure_cpu` without the note. Says whether the settings hold."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    flags = os.environ.get("XLA_FLAGS", "")
    chosen_already = jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags
    if devices or not chosen_already:
        try:
            jax.config.update("jax_num_cpu_devices", devices or cores)
        except RuntimeError:
            return False
    if "jax_cpu_enable_async_dispatch" in jax.config.values:  # handing a small step to a thread doubles its time
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    missing = [flag for flag in xla_flags(jax.__version_info__[:2]) if flag.split("=")[0] not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()
    return True


def xla_flags(release: tuple[int, ...]) -> list[str]:
    """An unknown flag is fatal, so a release of jax gets only those that it is known to have."""
    tried = release <= (0, 12)
    # A GPU's compiler would read LLVM's options too.
    backend = [_WHOLE_LOOPS] + [_KEEP_SLOT_LOOPS] * (tried and not _may_have_accelerator())
    flags = [f"--xla_backend_extra_options={','.join(backend)}"]
    return flags + [_WIDE_VECTORS] * tried + [_NO_LIBRARY_SUMS] * (tried and release >= (0, 10))


def _may_have_accelerator() -> bool:
    """Told from what is installed, since to ask JAX would start it."""
    if jax.config.values["jax_platforms"] == "cpu":
        return False
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    return bool(plugins) or any(map(importlib.util.find_spec, ["jax_plugins", "libtpu"]))
