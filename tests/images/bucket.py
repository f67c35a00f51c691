"""A real S3 server on 127.0.0.1, behind a proxy that cuts connections.

A test module takes the fixtures with `from tests.images.bucket import bucket, s3_server`.
"""

import contextlib
import logging
import select
import socket
import socketserver
import threading
import uuid

import pytest

from iqa_jax.images import stores


class Proxy(socketserver.ThreadingTCPServer):
    """Passes connections on to a port of 127.0.0.1, and counts the bytes that come back."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.url, self._port = f"http://127.0.0.1:{self.server_address[1]}", port
        self._lock = threading.Lock()
        self.cut(times=0)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def cut(self, after=0, times=1):
        """Lets `after` more bytes through, and then cuts `times` answers short (or `math.inf`)."""
        self.passed = self.cuts = 0
        self._after, self._times = after, times

    def finish_request(self, client, _):
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", self._port)) as to,
        ):
            while True:
                source = select.select([client, to], [], [])[0][0]
                data = source.recv(2**16)
                allowed = data if source is client else self._allowed(data)
                (to if source is client else client).sendall(allowed)
                if not data or allowed != data:
                    return

    def _allowed(self, data):
        with self._lock:
            if self.cuts < self._times and data and self.passed + len(data) > self._after:
                self.cuts += 1
                data = data[: max(0, self._after - self.passed)]
            self.passed += len(data)
            return data


class Bucket:
    """`url` is `s3://NAME`. The product reaches it through `proxy`, and `put` goes round that."""

    def __init__(self, client, proxy):
        self._client, self._name, self.proxy = client, uuid.uuid4().hex, proxy
        self.url = f"s3://{self._name}"
        client.create_bucket(Bucket=self._name)

    def put(self, key, content):
        self._client.put_object(Bucket=self._name, Key=key, Body=content)
        return f"{self.url}/{key}"


@pytest.fixture(scope="module")
def s3_server():
    """Its settings are in the environment, so that processes which a test starts find it too."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_MAX_ATTEMPTS", "1")  # botocore's own retries pause for many seconds
        import boto3
        import s3fs
        from moto.server import ThreadedMotoServer

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
        server.start()
        port = server.get_host_and_port()[1]
        proxy = Proxy(port)
        patch.setenv("AWS_ENDPOINT_URL", proxy.url)
        s3fs.S3FileSystem.clear_instance_cache()
        yield boto3.client("s3", endpoint_url=f"http://127.0.0.1:{port}"), proxy
        s3fs.S3FileSystem.clear_instance_cache()
        proxy.shutdown()
        proxy.server_close()
        server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """An empty bucket. In this process the only retries are ours, and they do not pause."""
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    monkeypatch.setattr(stores, "_PAUSES", (0,) * len(stores._PAUSES))
    s3_server[1].cut(times=0)
    return Bucket(*s3_server)
