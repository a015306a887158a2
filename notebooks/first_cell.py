import importlib.metadata
import importlib.util
import os
import subprocess
import sys

SOURCE = ""  # what pip installs if jaxmember is missing: "git+" and a repository's address, a clone or a wheel

found = importlib.util.find_spec("jaxmember")
if found is None or found.origin is None:  # a clone's folder looks like an empty package
    source = "./jaxmember" if os.path.exists("jaxmember/pyproject.toml") else SOURCE
    if not source:
        raise RuntimeError("jaxmember is not installed. Clone it into this folder or set SOURCE, and run this again.")
    # Colab's JAX matches its accelerator's drivers, so it stays as it is.
    present = filter(importlib.util.find_spec, ["jax", "jaxlib"])
    pins = [f"{name}=={importlib.metadata.version(name)}" for name in present]
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", source, *pins], check=True)
    sys.modules.pop("jaxmember", None)
    importlib.invalidate_caches()

import jax

import jaxmember as jm

jm.configure_cpu()
jm.enable_cache()
print(f"jaxmember {jm.__version__} with jax {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
