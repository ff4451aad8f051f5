"""The plain ways to do the same work, for the benchmark to beat and for the tests to agree with.

Run as a script with a port, this is the echo relay.
"""

import asyncio
import sys
from contextlib import suppress
from itertools import cycle, islice
from typing import cast

import mqtt5
import numpy as np

from mtdg_stream.jit import jit

_QOS_1, _ECHO = mqtt5.QoS.AT_LEAST_ONCE, b'"ts"'.ljust(480)


@jit
def plain_losses(eta: np.ndarray, A: np.ndarray, states: np.ndarray) -> np.ndarray:
    losses = np.empty(len(states))
    for t in range(len(states)):
        given = eta[states[t]]
        for g in range(min(t, len(A))):
            given += A[g, states[t - 1 - g], states[t]]
        losses[t] = -2 * np.log(given)
    return losses


def cvxpy_fit(states: np.ndarray, p: int, as_printed: bool = False, **tolerances: float) -> np.ndarray:
    """A of `gmm`, or of `gmm-paper`, from NumPy counts, in the paper's own five parameters a lag (Eq. 19)."""
    import cvxpy as cp

    x = states.astype(np.int64)
    counts = np.array([np.bincount(4 * x[: len(x) - k] + x[k:], minlength=16).reshape(4, 4) for k in range(p + 1)])
    counts = counts + counts[:, ::-1, ::-1]
    B = counts / counts.sum(axis=(1, 2), keepdims=True)
    eta = np.diag(B[0])

    def matrix(q11: float, q12: float, q21: float, q22: float, q23: float) -> np.ndarray:
        shared = eta[1] / eta[0] * (q22 + q23)
        top = np.array([[q11, q12, -q12 - shared, -q11 + shared], [q21, q22, q23, -q21 - q22 - q23]])
        return np.concatenate([top, top[::-1, ::-1]])

    # Column j of the stacked A[g], as a linear map of the parameters.
    E = np.array([matrix(*unit) for unit in np.eye(5)])
    columns = [np.kron(np.eye(p), E[:, :, j].T) for j in range(4)]
    lagged = np.block([[B[k - g] if k >= g else B[g - k].T for g in range(p)] for k in range(p)])
    excess = (B[1:] - np.outer(eta, eta)).reshape(4 * p, 4)
    if as_printed:
        rows = np.arange(4 * p) % 4 < 3
        K = 100 * np.concatenate([(lagged @ columns[j])[rows] for j in range(3)])
        H, c = K.T @ K, 100 * K.T @ np.concatenate([excess[rows, j] for j in range(3)])
    else:
        weights = lagged + np.diag(np.kron(50 / len(x) * np.arange(1, p + 1) ** 2, eta))
        H = sum(columns[j].T @ weights @ columns[j] / eta[j] for j in range(4))
        c = sum(columns[j].T @ excess[:, j] / eta[j] for j in range(4))
    q = cp.Variable(5 * p)
    floors = [eta[j] + cp.sum(cp.min(cp.reshape(columns[j] @ q, (p, 4), order="C"), axis=1)) >= 1e-4 for j in range(2)]
    cp.Problem(cp.Minimize(cp.quad_form(q, cp.psd_wrap(H)) - 2 * c @ q), floors).solve(cp.CLARABEL, **tolerances)
    return np.asarray(np.einsum("gk,kij->gij", q.value.reshape(p, 5), E))


class EchoRelay(asyncio.Protocol):
    """As little as a client can do: answers each message with one of a forecast's size, and each read with a write."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._write = cast(asyncio.Transport, transport).write
        self._rest, self._owed, self._room, self._ids = b"", 0, 0, cycle(range(2, 65_536))
        feed = mqtt5.TopicFilter("echo/feed/X", max_qos=_QOS_1)
        self._write(mqtt5.ConnectPacket("echo", clean_start=True).write() + mqtt5.SubscribePacket(1, [feed]).write())

    def data_received(self, data: bytes) -> None:
        rest, answers = memoryview(self._rest + data), []
        with suppress(IndexError):  # the rest of a packet has yet to come
            while rest:
                packet, size = mqtt5.read(rest)
                rest = rest[size:]
                if isinstance(packet, mqtt5.PublishPacket):
                    self._owed += 1
                    answers.append(mqtt5.PubAckPacket(packet.packet_id or 0).write())
                elif isinstance(packet, mqtt5.SubAckPacket):
                    print("online:", flush=True)
                else:
                    self._room += packet.receive_max if isinstance(packet, mqtt5.ConnAckPacket) else 1
        now = min(self._owed, self._room)
        for number in islice(self._ids, now):
            echo = mqtt5.PublishPacket("echo/forecast/X", _ECHO, qos=_QOS_1, retain=True, packet_id=number)
            answers.append(echo.write())
        self._rest, self._owed, self._room = bytes(rest), self._owed - now, self._room - now
        self._write(b"".join(answers))


if __name__ == "__main__":
    import uvloop

    loop = uvloop.new_event_loop()
    loop.run_until_complete(loop.create_connection(EchoRelay, "127.0.0.1", int(sys.argv[1])))
    loop.run_forever()
