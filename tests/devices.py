"""A stand-in for a GPU that lacks float64, as Apple's do. Its tensors wrap ones on the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("lazy", 0)  # a type that torch's CPU build lets a tensor claim
aten = torch.ops.aten
CROSSING = {aten._to_copy, aten.copy_, aten.index, aten.index_put, aten.index_put_}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = inner.shape, inner.stride(), inner.storage_offset()
        wrapper = cls._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=DEVICE)
        wrapper.inner = inner
        return wrapper

    def __repr__(self):
        return f"Remote({self.inner})"

    def tolist(self):
        return self.inner.tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class OnDevice(TorchDispatchMode):
    """Within it, `DEVICE` can be asked for."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    remote = any(isinstance(x, Remote) for x in tensors)
    local = any(not isinstance(x, Remote) and x.ndim for x in tensors)
    if remote and local and function.overloadpacket not in CROSSING:
        raise RuntimeError(f"{function} got tensors on two devices.")
    if function.overloadpacket in CROSSING - {aten._to_copy, aten.copy_} and remote:
        assert isinstance(args[0], Remote), "A tensor on the CPU has indices on the device."
    if device := kwargs.get("device"):
        remote, kwargs = device.type == DEVICE.type, kwargs | {"device": torch.device("cpu")}
    inner = tree_map(lambda x: x.inner if isinstance(x, Remote) else x, (args, kwargs))
    result = function(*inner[0], **inner[1])
    if function._schema.is_mutable:
        return args[0]
    return tree_map(lambda x: Remote(x) if remote and isinstance(x, torch.Tensor) else x, result)
