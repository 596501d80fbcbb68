"""A Milesight UC511 behind either server, written from their documents and with none of the service's code."""

import json
import math
import random
from base64 import b64decode
from datetime import datetime

from tests.sensors.support import iso, uplink


class Valve:
    """It reports every `every_s`, and a few seconds after each command and each end of its timer."""

    def __init__(self, topic, now, every_s=600, is_class_c=False, loss=0.0, seed=0):
        self.topic, self.is_stack = topic, topic.startswith("v3/")
        self.every_s, self.is_class_c, self.loss, self.random = every_s, is_class_c, loss, random.Random(seed)
        self.periodic_s, self.prompt_s = now + self.random.randrange(1, every_s), math.inf
        self.open_until_s, self.count, self.to_acknowledge = None, 0, None
        self.queue, self.given, self.said = [], [], []
        self.is_linked = self.is_obedient = True

    @property
    def next_s(self):
        return min(self.periodic_s, self.prompt_s, self.open_until_s or math.inf)

    def take(self, topic, payload, now):
        """The server is given a packet."""
        body = json.loads(payload)
        if self.is_stack:
            assert topic == self.topic.removesuffix("up") + "down/replace"
            self.queue = new = [
                (one["correlation_ids"][0], one["f_port"], one["frm_payload"], one["confirmed"], math.inf)
                for one in body["downlinks"]
            ]
        else:
            assert topic.split("/")[3:] == [body["devEui"], "command", "down"]
            expires_s = datetime.fromisoformat(body["expiresAt"]).timestamp()
            new = [(body["id"], body["fPort"], body["data"], body["confirmed"], expires_s)]
            self.queue += new
        self.given += [(now, b64decode(one[2])) for one in new]
        if self.is_class_c:
            self._transmit(now)

    def advance(self, now):
        if self.open_until_s and now >= self.open_until_s:
            self.open_until_s, self.prompt_s = None, now
        if now < min(self.periodic_s, self.prompt_s):
            return
        self.periodic_s += self.every_s * (now >= self.periodic_s)
        self.prompt_s, self.count, acknowledged, self.to_acknowledge = (
            math.inf,
            self.count + 1,
            self.to_acknowledge,
            None,
        )
        if self._is_lost():
            return
        values = {"valve_1": "open" if self.open_until_s else "close", "battery": 90}
        said = [(self.topic, uplink(self.topic, values, now, self.count))]
        said += [self.event("ack", acknowledged, now)] if acknowledged else []
        self.said += self.random.sample(said, len(said))
        self._transmit(now)

    def event(self, kind, command_id, now):
        if self.is_stack:
            body = {"received_at": iso(now), f"downlink_{kind}": {"correlation_ids": [command_id, "as:downlink:01"]}}
            return self.topic.removesuffix("up") + f"down/{kind}", json.dumps(body).encode()
        body = {"time": iso(now), "queueItemId": command_id} | ({"acknowledged": True} if kind == "ack" else {})
        return self.topic.removesuffix("up") + {"sent": "txack", "ack": "ack"}[kind], json.dumps(body).encode()

    def _transmit(self, now):
        self.queue = [one for one in self.queue if one[4] >= now]
        if not self.queue:
            return
        (command_id, port, data, is_confirmed, _), *self.queue = self.queue
        self.said.append(self.event("sent", command_id, now))
        if self._is_lost():
            return
        frame = b64decode(data)
        assert (port, frame[:2], frame[2] & 0x47, len(frame)) == (85, b"\xff\x1d", 0, 7 if frame[2] & 0x80 else 4)
        self.to_acknowledge, self.prompt_s = command_id if is_confirmed else None, now + 5
        if self.is_obedient:
            for_s = int.from_bytes(frame[4:], "little") * 0.997 if frame[2] & 0x80 else math.inf  # its crystal is fast
            self.open_until_s = now + for_s // 1 if frame[2] & 0x20 else None

    def _is_lost(self):
        return not self.is_linked or self.random.random() < self.loss
