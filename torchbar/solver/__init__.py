"""The proximal Newton fit. It needs SciPy, so only `options` is loaded with torchbar."""
