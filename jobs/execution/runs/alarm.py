"""Stopping a run from another thread."""

import _thread
import signal
import threading

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Alarm:
    """Interrupts the main thread as Ctrl-C would. A run on another thread stops at its next ``check``."""

    def __init__(self) -> None:
        self.reason: BaseException | None = None
        self._thread, self._lock = threading.current_thread(), threading.Lock()
        self._is_muted = self._is_waiting = False

    def ring(self, reason: BaseException) -> None:
        with self._lock:
            if self._is_muted:
                return
            self.reason, self._is_muted = reason, True
            # A shell starts a background job with Ctrl-C ignored.
            ways = [each for each in _SIGNALS if signal.getsignal(each) is signal.default_int_handler]
            if self._thread is not threading.main_thread() or not ways:
                self._is_waiting = True
            elif hasattr(signal, "pthread_kill") and self._thread.ident:
                signal.pthread_kill(self._thread.ident, ways[0])
            else:
                _thread.interrupt_main(ways[0])

    def check(self) -> None:
        if self._is_waiting:
            raise KeyboardInterrupt

    def mute(self) -> None:
        with self._lock:
            self._is_muted = True
