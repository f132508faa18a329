"""Object stores on 127.0.0.1, with dummy keys."""

import base64
import http.client
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import boto3
from azure.storage.blob import BlobServiceClient, ContainerSasPermissions, generate_container_sas

from product import PATIENCE_SECONDS

HOST = "127.0.0.1"
BUCKET = "lake"
ACCOUNT = "dummyaccount"
ACCOUNT_KEY = base64.b64encode(b"a dummy key for the local Azure emulator").decode()
# Azurite ignores where a listing is to start. delta-rs copes only in this mode, which reads AZURITE_BLOB_STORAGE_URL.
EMULATOR_MODE = {"azure_storage_use_emulator": "true"}


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def serving(command: list[str], port: int, folder: Path, **environment: str) -> Iterator[None]:
    log = folder / "server.log"
    with log.open("wb") as sink:
        server = subprocess.Popen(command, cwd=folder, stdout=sink, stderr=sink, env=os.environ | environment)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, port)) == 0:
                    break
            if server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command} did not start: {log.read_text()}")
            time.sleep(0.1)
        yield
    finally:
        server.kill()
        server.wait()


def s3_options(port: int) -> dict[str, str]:
    return {
        "aws_endpoint": f"http://{HOST}:{port}",
        "aws_allow_http": "true",
        "aws_region": "us-east-1",
        "aws_access_key_id": "dummy-key-id",
        "aws_secret_access_key": "dummy-secret-key",
    }


@contextmanager
def moto(folder: Path) -> Iterator[int]:
    """Runs S3 with one bucket, and gives its port."""
    port = free_port()
    with serving([sys.executable, "-m", "moto.server", "--host", HOST, "--port", str(port)], port, folder):
        options = s3_options(port)
        keys = {name: options[name] for name in ("aws_access_key_id", "aws_secret_access_key")}
        client = boto3.client("s3", options["aws_region"], endpoint_url=options["aws_endpoint"], **keys)
        client.create_bucket(Bucket=BUCKET)
        yield port


@contextmanager
def azurite(folder: Path) -> Iterator[dict[str, str]]:
    """Runs Azure Blob with one container, and gives its options without a credential."""
    port = free_port()
    command = ["azurite-blob", "--blobHost", HOST, "--blobPort", str(port), "--inMemoryPersistence", "--silent"]
    command += ["--disableTelemetry", "--skipApiVersionCheck"]
    with serving(command, port, folder, AZURITE_ACCOUNTS=f"{ACCOUNT}:{ACCOUNT_KEY}"):
        endpoint = f"http://{HOST}:{port}/{ACCOUNT}"
        BlobServiceClient(endpoint, {"account_name": ACCOUNT, "account_key": ACCOUNT_KEY}).create_container(BUCKET)
        os.environ["AZURITE_BLOB_STORAGE_URL"] = f"http://{HOST}:{port}"
        yield {"azure_storage_account_name": ACCOUNT, "azure_storage_endpoint": endpoint, "azure_allow_http": "true"}


def shared_access_signature(permissions: str = "racwdl", key: str = ACCOUNT_KEY) -> str:
    allowed, expiry = ContainerSasPermissions.from_string(permissions), datetime.now(UTC) + timedelta(days=1)
    return generate_container_sas(ACCOUNT, BUCKET, account_key=key, permission=allowed, expiry=expiry)


@dataclass(frozen=True)
class Request:
    method: str
    target: str


class Proxy(ThreadingHTTPServer):
    """Stands before moto, records the requests, and misbehaves when told to."""

    request_queue_size = 256

    def __init__(self, upstream: int) -> None:
        super().__init__((HOST, 0), _Relay)
        self.upstream = upstream
        self.requests: list[Request] = []
        self.ignores_conditions = False
        # Answers 403, quoting the request's headers as S3 does for a bad signature.
        self.denies = False
        # How many of the next commits land, but are answered with 500.
        self.commit_replies_to_lose = 0
        # moto checks a condition and then writes, in two steps; S3 does both in one.
        self.conditional_write = threading.Lock()


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def relay(self) -> None:
        proxy, headers = self.server, {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        proxy.requests.append(Request(self.command, self.path))
        if proxy.denies:
            return self.reply(403, f"<Error><Code>AccessDenied</Code><Message>{headers}</Message></Error>".encode())
        if proxy.ignores_conditions:
            headers.pop("if-none-match", None)
        upstream = http.client.HTTPConnection(HOST, proxy.upstream, timeout=PATIENCE_SECONDS)
        with proxy.conditional_write if "if-none-match" in headers else nullcontext():
            upstream.request(self.command, self.path, body, headers)
            response = upstream.getresponse()
            content = response.read()
        upstream.close()
        is_commit = self.command == "PUT" and self.path.endswith(".json") and response.status == 200
        if is_commit and proxy.commit_replies_to_lose:
            proxy.commit_replies_to_lose -= 1
            return self.reply(500, b"")
        self.reply(response.status, content, {name.lower(): value for name, value in response.getheaders()})

    def reply(self, status: int, content: bytes, headers: dict[str, str] | None = None) -> None:
        self.send_response_only(status)
        for name, value in ({"content-length": str(len(content))} | (headers or {})).items():
            if name not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


@contextmanager
def proxy_before(upstream: int) -> Iterator[Proxy]:
    with Proxy(upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
