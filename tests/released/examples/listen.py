# A subscriber: python listen.py tcp://127.0.0.1:5556
import sys

import msgpack, zmq

socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1])
socket.subscribe(b"")  # or the start of a sensor's name
while True:
    estimate = msgpack.unpackb(socket.recv_multipart()[1])
    print(estimate["sensor"], estimate["step"], estimate["x"])
