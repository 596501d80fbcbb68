import pytest

from agent.protocol.downlink import Receipt, TimeAnswer
from agent.protocol.topics import Address
from agent.protocol.wire import BadMessage, decode_downlink, encode_downlink
from tankwise.twin.virtual.receipts import QuickKey

NODE, KEY = Address("s", "A"), QuickKey.generate()


def test_a_hashed_receipt_passes_only_in_the_twin_and_only_unchanged():
    topic, payload, *_ = encode_downlink(NODE, receipt := Receipt.of("old", [1]), [KEY])
    assert decode_downlink(NODE, topic, payload, [KEY.public], KEY.verify) == receipt
    with pytest.raises(BadMessage):
        decode_downlink(NODE, topic, payload.replace(b"old", b"new"), [KEY.public], KEY.verify)
    with pytest.raises(BadMessage):
        decode_downlink(NODE, topic, payload, [KEY.public])


def test_other_messages_have_a_real_signature():
    topic, payload, *_ = encode_downlink(NODE, answer := TimeAnswer(nonce="n", time_s=1), [KEY])
    assert decode_downlink(NODE, topic, payload, [KEY.public]) == answer
