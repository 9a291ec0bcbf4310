"""Stands in for the new program of an upgrade, as far as having the old one's sessions.

Its first argument says what it does then: `die`, `stall`, or `steal` the baton and die.
"""

import json
import os
import select
import socket
import struct
import sys


def receive(link):
    head, files, _, _ = socket.recv_fds(link, 4, 253, socket.MSG_WAITALL)
    return link.recv(struct.unpack("<I", head)[0], socket.MSG_WAITALL), files


def send(link, body):
    link.sendall(struct.pack("<I", len(body)) + body)


def receive_json(link):
    body, files = receive(link)
    # It follows its length, whose last byte is the first under 128.
    start = next(at for at, byte in enumerate(body) if byte < 128) + 1
    return json.loads(body[start:]), files


def receive_batch(link):
    return b"".join(iter(lambda: receive(link)[0], b"\0"))


control = socket.socket(fileno=0)
assert receive_json(control)[0]["format"] == 1
send(control, b'\x0a"Accepted"')
item = None
while item != "Succession":
    item, files = receive_json(control)
old, baton = socket.socket(fileno=files[0]), files[1]
send(old, b"\0")
seats = receive_batch(old)
send(old, b"\0")
assert len(receive_batch(old)) > len(seats) + 64, "no session has come"
if sys.argv[1] == "steal":
    os.read(baton, 8)
elif sys.argv[1] == "stall":
    # The old data plane gives up, and takes the baton back.
    while select.select([baton], [], [], 0)[0]:
        select.select([], [], [], 0.05)
sys.exit(3)
