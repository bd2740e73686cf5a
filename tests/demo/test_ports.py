import socket

from sidecar.demo import processes


def test_a_free_port_is_given_once_and_a_server_can_take_it(monkeypatch):
    draws = iter([taken := processes.free_port(), *range(10_000, 32_000)])
    monkeypatch.setattr(processes.secrets, "choice", lambda _: next(draws))
    assert processes.free_port() != taken
    socket.create_server(("127.0.0.1", taken)).close()
