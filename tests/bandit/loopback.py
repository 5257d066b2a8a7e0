"""One end of the bandit, in this process or in another that is reached over TCP on loopback."""

import json
import multiprocessing
from multiprocessing.connection import Client, Listener

from mmkernel import AwareUCB
from mmkernel.bandit import LossyTransport
from tests.bandit import toy


class End:
    """The vehicles or the stations. What they send is lost, repeated and delayed."""

    def __init__(self, role, variant, seed):
        self._role, self._faults = role, LossyTransport(0.1, 0.1, 0.1, max_delay=3, seed=seed)
        if variant == "aware":
            self._side = toy.Side(AwareUCB)
        else:
            self._side = toy.Side(toy.bandit, variant == "compact", sync_threshold=2.0)

    def turn(self, t, messages):
        """Take in messages, as hex. Returns those sent, with the vehicles' misses or the samples stored."""
        bandit = self._side.bandit
        bandit.deliver([bytes.fromhex(message) for message in messages])
        figure = (
            toy.miss(toy.step(bandit, t, 2)[0], t, 2).tolist()
            if self._role == "vehicles"
            else toy.stored(bandit)
        )
        return [message.hex() for message in self._faults(self._side.flush())], figure


def serve(address, build, *arguments):
    with Client(address) as connection:
        end = build(*arguments)
        while True:
            connection.send_bytes(json.dumps(end.turn(*json.loads(connection.recv_bytes()))).encode())


class RemoteEnd:
    """An :class:`End`, or another ``end`` with its ``turn``, in a process of its own."""

    def __init__(self, *arguments, end=End):
        forks = "forkserver" in multiprocessing.get_all_start_methods()
        context = multiprocessing.get_context("forkserver" if forks else "spawn")
        if forks:
            context.set_forkserver_preload(["mmkernel.bandit.dkucb.policy"])  # so that torch loads once
        with Listener(("127.0.0.1", 0)) as listener:
            arguments = (listener.address, end, *arguments)
            self._process = context.Process(target=serve, args=arguments, daemon=True)
            self._process.start()
            listener._listener._socket.settimeout(120)
            self._connection = listener.accept()

    def turn(self, t, messages):
        self._connection.send_bytes(json.dumps([t, messages]).encode())
        return json.loads(self._connection.recv_bytes())

    def kill(self):
        self._process.kill()
        self._process.join()
        self._connection.close()
