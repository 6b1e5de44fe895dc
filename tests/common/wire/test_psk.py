"""The files of pre-shared keys, and which keys go with which address."""

import pytest

from common.wire import curve, psk
from common.wire.transports import estimator_keys, sensor_keys
from etvbf.errors import InputError

TEXT, UDP, TCP = "0123456789abcdef" * 4, "udp://127.0.0.1:5555", "tcp://127.0.0.1:5555"


@pytest.mark.linux
def test_a_key_is_private_and_never_overwritten(tmp_path):
    first, second = psk.generate(tmp_path, ["a", "b"])
    text = first.read_bytes()
    assert first.stat().st_mode & 0o777 == 0o600 and text != second.read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        psk.generate(tmp_path, ["c", "a"])
    assert (sorted(tmp_path.iterdir()), first.read_bytes()) == ([first, second], text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [TEXT, f"\r\n {TEXT.upper()}\t\r\n\r\n", f"{TEXT[:32]}\n{TEXT[32:]}"])
def test_a_key_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (path := tmp_path / "a.psk").write_bytes(text.encode(encoding))
    assert psk.shared_key(path).id == psk.SharedKey(bytes.fromhex(TEXT)).id


@pytest.mark.parametrize("text", ["", TEXT[1:], TEXT + "00", TEXT[1:] + "g", TEXT + " " * 2000 + "00"], ids=len)
def test_anything_else_is_refused(tmp_path, text):
    (path := tmp_path / "a.psk").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="64 hexadecimal digits"):
        psk.shared_key(path)


def test_a_secret_that_is_given_in_place_of_its_file_is_not_shown(tmp_path):
    with pytest.raises(InputError, match=r"^the key: .*expected the path"):
        psk.shared_key(tmp_path / (TEXT + "\n"))


def test_two_names_cannot_share_a_key(tmp_path):
    for name in ("a.psk", "b.PSK"):
        (tmp_path / name).write_text(TEXT, encoding="utf-8")
    with pytest.raises(InputError, match=r"the same key as a\.psk"):
        psk.allowed_keys(tmp_path)


def test_keys_of_the_wrong_kind_are_refused_and_never_leave_a_port_open(tmp_path):
    (shared,), ((_, secret),) = psk.generate(tmp_path / "udp", ["a"]), curve.generate(tmp_path / "tcp", ["a"])
    for load, cause in [
        (lambda: sensor_keys(shared, None, TCP), "is a key for udp://"),
        (lambda: sensor_keys(secret, None, UDP), "not a key for UDP"),
        (lambda: estimator_keys(None, shared.parent, TCP, publishes=False), "--key and --allow go together"),
        (lambda: estimator_keys(secret, shared.parent, TCP, publishes=False), r"holds no \.key file"),
        (lambda: estimator_keys(None, secret.parent, UDP, publishes=False), r"holds no \.psk file"),
        (lambda: estimator_keys(secret, secret.parent, UDP, publishes=True), r"holds no \.psk file"),
    ]:
        with pytest.raises(InputError, match=cause):
            load()
