"""One ECG lead from a file in any usual format, or from a pipe, a block at a time."""

from ecg.recordings.live import live_signal
from ecg.recordings.opening import open_signal
from ecg.recordings.signal import PREFERRED, Signal

__all__ = ["PREFERRED", "Signal", "live_signal", "open_signal"]
