"""One ECG lead from a file in any usual format, or from a pipe, a block at a time."""

from ecg.recordings.live import live_signal
from ecg.recordings.opening import open_signal
from ecg.recordings.signal import MAX_FS_HZ, MIN_FS_HZ, Signal

__all__ = ["MAX_FS_HZ", "MIN_FS_HZ", "Signal", "live_signal", "open_signal"]
