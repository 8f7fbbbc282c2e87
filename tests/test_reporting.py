import gevent
import pytest
from blinker import NamedSignal

from airlock_green._reporting import send_signal


def test_a_signal_reaches_every_receiver_before_an_interrupt_is_raised(ran, caplog):
    def receiver_that_raises(error):
        def receive(sender, number):
            ran.append(number)
            raise error

        return receive

    signal = NamedSignal("ping")
    for error in (ValueError(), gevent.Timeout(), gevent.Timeout()):
        signal.connect(receiver_that_raises(error), weak=False)
    with pytest.raises(gevent.Timeout):
        send_signal(signal, "sender", number=7)
    assert ran == [7, 7, 7] and caplog.messages == ["A ping receiver failed"]
