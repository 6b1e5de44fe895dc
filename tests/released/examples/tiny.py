# A minimal sensor, on pyzmq and msgpack alone: python tiny.py tcp://127.0.0.1:5555
import math, random, sys, time

import msgpack, zmq

PERIOD, STEPS, Y = 0.1, 40, 0.05
socket = zmq.Context().socket(zmq.DEALER)
socket.linger = 0
socket.connect(sys.argv[1])


def ask(message, answer_tag):
    for _ in range(60):
        socket.send(msgpack.packb(message))
        while socket.poll(500):
            if (reply := msgpack.unpackb(socket.recv()))[0] == answer_tag:
                return
            if reply[0] == 7 and reply[2:] != [True]:
                sys.exit(reply[1])
    sys.exit("no answer")


session = {
    "name": "tiny", "id": random.getrandbits(32), "period": PERIOD, "last_step": STEPS, "Y": [[Y, 0], [0, Y]],
    "F": [[1, 0, PERIOD, 0], [0, 1, 0, PERIOD], [0, 0, 1, 0], [0, 0, 0, 1]], "H": [[1, 0, 0, 0], [0, 1, 0, 0]],
    "x0": [0, 0, 0, 0], "P0": [[100 * (i == j) for j in range(4)] for i in range(4)],
}
ask([5, 1, session], answer_tag=6)
socket.send(msgpack.packb([8, PERIOD]))
start, references, sequence = time.monotonic(), {}, 0
for step in range(1, STEPS + 1):  # Under 50 steps, so it can never be silent for too long.
    time.sleep(max(start + step * PERIOD - time.monotonic(), 0))
    while socket.poll(0):
        if (reply := msgpack.unpackb(socket.recv()))[0] == 1:
            references[reply[1]] = reply[2]
    z = [step + random.gauss(0, 2), random.gauss(0, 2)]
    reference = references.pop(step, None)
    if reference is None or random.random() > math.exp(-0.5 * Y * math.dist(z, reference) ** 2):
        sequence += 1
        socket.send(msgpack.packb([0, step, sequence, z]))
ask([10, STEPS, sequence], answer_tag=11)
