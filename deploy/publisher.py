"""Publish `current,voltage[,temperature]` lines from standard input: python publisher.py CELL [PORT]"""

import json
import sys
import threading
import time

import paho.mqtt.client as mqtt

cell_id, port = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1883
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
accepted = threading.Semaphore(0)
client.on_publish = lambda *_: accepted.release()
client.connect("127.0.0.1", port)
client.loop_start()  # reconnects by itself, and sends again what the broker has not accepted

sent = 0
for line in filter(str.strip, sys.stdin):  # read your instrument here: A (charge positive), V, °C
    sample = dict(zip(("current", "voltage", "temperature"), map(float, line.split(",")), strict=False))
    client.publish(f"fadecast/cells/{cell_id}/samples", json.dumps({"time": time.time(), **sample}), qos=1)
    sent += 1
for _ in range(sent):  # leave only when the broker has them all
    accepted.acquire()
client.disconnect()
