import pytest
import zmq

from common.wire.sockets import STATUS_TOPIC, listening_socket
from estimator_node.output.publishing import Publisher
from tests.support import ANY_PORT, PATIENCE


@pytest.mark.parametrize(
    ("topics", "expected"),
    [([""], ["van", "Łódź"]), (["va"], ["van"]), (["", STATUS_TOPIC], [STATUS_TOPIC, "van", "Łódź"])],
)
def test_only_a_subscriber_that_names_the_status_gets_it(topics, expected):
    with (
        zmq.Context() as context,
        listening_socket(context, zmq.XPUB, ANY_PORT, None) as socket,
        context.socket(zmq.SUB) as subscriber,
    ):
        publisher, subscriber.rcvtimeo = Publisher(socket), 1000 * PATIENCE
        subscriber.connect(socket.last_endpoint.decode())
        for topic in (*topics, "end"):
            subscriber.subscribe(topic)
            assert socket.poll(1000 * PATIENCE)
            publisher.accept_subscriptions()
        for topic in (STATUS_TOPIC, "van", "Łódź", "end"):
            publisher.send(topic, {})
        assert list(iter(lambda: subscriber.recv_multipart()[0].decode(), "end")) == expected
