"""One ECG lead from a file in any usual format, or from a pipe, a block at a time."""

from leanbeat.ecg.recordings.live import live_signal
from leanbeat.ecg.recordings.opening import open_signal
from leanbeat.ecg.recordings.signal import PREFERRED, Signal

__all__ = ["PREFERRED", "Signal", "live_signal", "open_signal"]
