import jax
import numpy as np

from jaxmember.tracking.live.packing import Layout, pack


def test_every_bit_survives_on_the_device_and_on_the_host(float64):
    tree = {
        "flags": np.array([True, False, True]),
        "half": np.float16([0.1]),
        "double": np.array([[np.pi, -0.0], [np.nan, 5e-324]]),
        "labels": np.int32([-1, 1, 2**31 - 1]),
        "seed": np.uint32(2**32 - 1),
    }
    layout, words = Layout.of(tree), jax.jit(pack)(tree)
    for unpacked in (jax.jit(layout.unpack)(words), layout.unpack(np.asarray(words))):
        assert Layout.of(unpacked) == layout
        assert all(np.asarray(unpacked[name]).tobytes() == leaf.tobytes() for name, leaf in tree.items())
