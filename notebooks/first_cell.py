import glob
import importlib.metadata
import importlib.util
import os
import subprocess
import sys

SOURCE = ""  # what pip installs if this folder has no wheel or clone of jaxmember, such as "git+" and an address

found = importlib.util.find_spec("jaxmember")
if found is None or found.origin is None:  # a clone's folder looks like an empty package
    clone = "./jaxmember" if os.path.exists("jaxmember/pyproject.toml") else None
    source = max(glob.glob("./jaxmember-*-any.whl"), key=os.path.getmtime, default=clone or SOURCE)
    if not source:
        raise RuntimeError("jaxmember is not installed. Upload its wheel, clone it into this folder or set SOURCE.")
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
