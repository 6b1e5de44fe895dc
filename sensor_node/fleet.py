"""One loop for any number of sensors."""

import heapq
import math
import selectors
import time

from common.process import Waker
from common.wire.sockets import new_context
from sensor_node.client import Client, Switchboard
from sensor_node.sensor import DONE


class Fleet:
    def __init__(self, most_sensors: int, waker: Waker) -> None:
        self.running: set[Client] = set()
        self._waker, self._board = waker, Switchboard(new_context(2 * most_sensors + 16))
        self._board.selector.register(waker, selectors.EVENT_READ)
        self._timers: list[tuple[float, int, Client]] = []

    def add(self, client: Client) -> None:
        self.running.add(client)
        self._schedule(client, client.sensor.deadline)

    def turn(self, longest_wait: float) -> bool:
        """Waits for something to do, and does it. Says whether the waker woke it."""
        timers, was_woken = self._timers, False
        wait = min(timers[0][0] - time.monotonic() if timers else math.inf, longest_wait)
        for key, _ in self._board.selector.select(max(wait, 0.0)):
            if key.data:
                self.serve(key.data)
            else:
                self._waker.clear_wakeups()
                was_woken = True
        now = time.monotonic()
        while timers and timers[0][0] <= now:
            due, _, client = heapq.heappop(timers)
            if due == client.timer:
                client.timer = math.inf
                self.serve(client)
        return was_woken

    def serve(self, client: Client) -> None:
        if client in self.running:
            due = client.serve(self._board)
            if client.sensor.phase is DONE:
                self.running.discard(client)
            else:
                self._schedule(client, due)

    def stop(self, client: Client) -> None:
        """It says bye, and so goes on running for a moment."""
        client.sensor.stop(time.monotonic())
        self.serve(client)

    def close(self) -> None:
        for client in self.running:
            client.hang_up(self._board)
        self._board.context.destroy(linger=0)
        self._board.selector.close()

    def _schedule(self, client: Client, due: float) -> None:
        if due < client.timer:
            client.timer = due
            heapq.heappush(self._timers, (due, id(client), client))
