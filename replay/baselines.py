"""The plain ways to do the same work, for the benchmark to beat and for the tests to agree with.

Run as a script with a port, this is the echo relay.
"""

import asyncio
import socket
import sys

import numpy as np

from mtdg_stream.jit import jit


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


async def echo_relay(port: int) -> None:
    import aiomqtt

    async with aiomqtt.Client(
        "127.0.0.1", port, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    ) as client:
        await client.subscribe("echo/feed/+", qos=1)
        print("online:", flush=True)
        in_flight = asyncio.Semaphore(8)  # waiting for each acknowledgement would make it too easy to beat
        async with asyncio.TaskGroup() as group:
            async for message in client.messages:
                await in_flight.acquire()
                echo = client.publish(message.topic.value.replace("feed", "forecast"), message.payload, 1, True)
                group.create_task(echo).add_done_callback(lambda _: in_flight.release())


if __name__ == "__main__":
    asyncio.run(echo_relay(int(sys.argv[1])))
