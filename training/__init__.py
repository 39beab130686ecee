"""The commands, and the Lightning classes behind them."""

from torchbar.support.moved import MovedModules

MovedModules(
    __name__,
    {
        "checkpoints": ["runs.checkpoints"],
        "cli": ["commands.cli"],
        "data": ["runs.data"],
        "module": ["newton.module"],
        "progress": ["runs.progress"],
        "source": ["runs.source"],
    },
)
