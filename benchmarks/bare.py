"""The bench's messages and sockets with nothing else: pyzmq, msgpack and pydantic in three processes."""

import contextlib
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import msgpack
import zmq

from protocols.messages import MESSAGE_TYPES, Done, Fix, Health, Innovation, Input, Solution, Tick, Truth
from sim.harness.children import reserve_address

START_NS = 1_393_286_418 * 10**9
R, V = (-6681072.75282, 2337313.60929, 12456.32239), (546.56424057, 1500.01995899, 7426.11249512)


def _pack(message: Any) -> bytes:
    return msgpack.packb(message.__dict__)


def _unpack(frame: bytes) -> Any:
    fields = msgpack.unpackb(frame)
    return MESSAGE_TYPES[fields["type"]].model_validate(fields)


def _socket(kind: int, address: str, bind: bool) -> zmq.Socket:
    socket = zmq.Context.instance().socket(kind)
    socket.bind(address) if bind else socket.connect(address)
    return socket


def _relay(gps_address: str, ground_address: str) -> None:
    gps, ground = _socket(zmq.DEALER, gps_address, False), _socket(zmq.DEALER, ground_address, False)
    gps.send(b"ready")
    out: list[bytes] = []
    sent_ns = 0
    while (frames := gps.recv_multipart()) != [b""]:
        for frame in frames:
            message = _unpack(frame)
            time_ns = message.time_ns
            if message.type == "fix":
                sent_ns = message.sent_ns
                out += [
                    _pack(Input(time_ns=time_ns, frame=frame)),
                    _pack(Innovation(time_ns=time_ns, verdict="accepted", residuals=[0.1] * 6)),
                ]
            else:
                out += [
                    _pack(
                        Solution(
                            time_ns=time_ns,
                            position_m=R,
                            velocity_mps=V,
                            covariance=[0.1] * 21,
                            mode="tracking",
                            fix_sent_ns=sent_ns,
                        )
                    ),
                    _pack(
                        Health(
                            time_ns=time_ns,
                            mode="tracking",
                            jitter_ns=time.perf_counter_ns() - message.due_ns,
                        )
                    ),
                ]
        ground.send_multipart(out)
        gps.send(_pack(Done(time_ns=time_ns)))
        out = []
    ground.send(b"")
    ground.close(linger=-1)
    gps.close(linger=0)
    zmq.Context.instance().term()


def _log(address: str, results: Any) -> None:
    socket, latencies_us, jitters_us = _socket(zmq.ROUTER, address, True), [], []
    results.put(None)
    while (frames := socket.recv_multipart()[1:]) != [b""]:
        now_ns = time.perf_counter_ns()
        for message in map(_unpack, frames):
            if message.type == "solution":
                latencies_us.append((now_ns - message.fix_sent_ns) / 1e3)
            elif message.type == "health":
                jitters_us.append(message.jitter_ns / 1e3)
    results.put((latencies_us, jitters_us))


def run(
    cycles: int, has_fix: Callable[[int], bool], period_s: float = 0.0, batch: int = 1
) -> tuple[float, list[float], list[float]]:
    """In lockstep, or paced if there is a period.

    Returns the seconds taken, and each cycle's latency and jitter.
    """
    spawn = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        gps_address, ground_address, results = reserve_address(stack), reserve_address(stack), spawn.Queue()
        began_s = time.monotonic()
        others = [
            spawn.Process(target=_log, args=(ground_address, results), daemon=True),
            spawn.Process(target=_relay, args=(gps_address, ground_address), daemon=True),
        ]
        nav, ground = (
            stack.enter_context(_socket(zmq.DEALER, gps_address, True)),
            stack.enter_context(_socket(zmq.DEALER, ground_address, False)),
        )
        for process in others:
            process.start()
        results.get()
        nav.recv()
        origin_ns, for_nav, for_ground = time.perf_counter_ns() + 300_000_000, [], []
        for k in range(cycles):
            time_ns, due_ns = (
                START_NS + k * 10**9,
                origin_ns + int(k * period_s * 1e9) if period_s else time.perf_counter_ns(),
            )
            if period_s:
                time.sleep(max(due_ns - time.perf_counter_ns(), 0) / 1e9)
            if has_fix(k):
                fix = _pack(
                    Fix(time_ns=time_ns, sent_ns=time.perf_counter_ns(), position_m=R, velocity_mps=V)
                )
                for_nav.append(fix)
                for_ground.append(fix)
            for_nav.append(_pack(Tick(time_ns=time_ns, due_ns=due_ns)))
            if last := (k + 1) % batch == 0 or k == cycles - 1:
                nav.send_multipart(for_nav)
            for_ground.append(_pack(Truth(time_ns=time_ns, position_m=R, velocity_mps=V)))
            if last:
                ground.send_multipart(for_ground)
                for_nav, for_ground = [], []
                if not period_s or nav.poll(0):
                    _unpack(nav.recv())
        nav.send(b"")
        latencies_us, jitters_us = results.get()
        for process in others:
            process.join()
        return time.monotonic() - began_s, latencies_us, jitters_us
