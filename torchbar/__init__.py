"""Learn who influences whom from event logs in which some events went unrecorded."""

from .checks import InputError, TorchbarWarning
from .loss import UnbiasedMissingLoss
from .process import BARProcess, thin
from .projection import project_l1_ball
